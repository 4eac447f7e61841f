"""Controllers with states, as the static gain ``[[Ak, Bk], [Ck, Dk]]``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la

from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import joined, split
from ..._numerics.support.arrays import Array, as_gain
from ..plants.realisation import realised
from ..plants.signals import labels
from .derivatives import Rate, split_improper

_ROUND_OFF = 1e3 * EPS  # of the largest entry: what a realisation leaves of an exact zero


@dataclass(frozen=True, eq=False)
class Controller:
    """A checked controller. The columns of K read its states, its inputs, and then `rates`."""

    K: Array  # a static gain may still be a vector
    states: tuple[str, ...] = ()
    rates: tuple[Rate, ...] = ()
    dt: Any = None
    is_rounded: bool = False  # K was computed from a transfer function

    def padded(self, order: int, pole: float | Array) -> Controller:
        """With more states, which nothing drives and nothing sees."""
        own = len(self.states)
        extra = order - own
        if extra <= 0:
            return self
        places = np.full(extra, own)
        K = np.insert(self.K, places, 0, axis=0)
        K = np.insert(K, places, 0, axis=1)
        K[range(own, order), range(own, order)] = pole
        return replace(self, K=K, states=(*self.states, *(f"xk[{i}]" for i in range(own, order))))

    def reading(self, rates: Sequence[Rate]) -> Controller:
        """With a column for each of these rates, among which are its own."""
        if tuple(rates) == self.rates:
            return self
        K = np.atleast_2d(self.K)
        first = K.shape[1] - len(self.rates)
        wider = np.pad(K[:, :first], [(0, 0), (0, len(rates))])
        wider[:, [first + rates.index(rate) for rate in self.rates]] = K[:, first:]
        return replace(self, K=wider, rates=tuple(rates))


def as_controller(value: Any, name: str, dt: Any, sign: int = -1) -> Controller:
    """A checked gain, system, transfer function or design, for a plant with this time base.

    A design keeps its control law, whichever `sign` it was made with.
    """
    if hasattr(value, "control_law"):
        own = as_controller(value.controller, name, dt)
        own.K[len(own.states) :] *= sign * value.sign
        return replace(own, rates=tuple(Rate(*rate) for rate in value._plant.rates))
    if not isinstance(value, ct.StateSpace | ct.TransferFunction):
        return Controller(as_gain(value, name))
    is_rounded = isinstance(value, ct.TransferFunction)
    proper, gains = split_improper(value, name) if is_rounded else (value, {})
    matrices = realised(proper, name)
    order = len(matrices.A)
    if order or gains or (dt and value.dt):
        require_same_time(dt, value.dt, "sys", name)
    given = labels(value, "state") if isinstance(value, ct.StateSpace) else []
    numbered = [f"x[{i}]" for i in range(order)]
    names = [f"xk[{i}]" for i in range(order)] if given in ([], numbered) else given
    rates = sorted(rate for rate in gains if rate.order)
    K = np.pad(joined(matrices), [(0, 0), (0, len(rates))])
    for rate, column in gains.items():
        place = value.ninputs + rates.index(rate) if rate.order else rate.sensor
        K[order:, order + place] = column
    return Controller(K, tuple(names), tuple(rates), value.dt, is_rounded)


def require_same_time(dt: Any, other: Any, name: str, other_name: str) -> Any:
    """The time base that two systems share."""
    try:
        return ct.common_timebase(dt, other)
    except ValueError:
        raise ValueError(
            f"{name} has dt={dt} and {other_name} has dt={other}; give them the same time base, "
            "for instance with .sample(dt)"
        ) from None


def with_exact_integrators(K: Array, order: int, sampled: bool, rate: float) -> tuple[Array, Array]:
    """A controller with its integrators cleared of round-off, and the entries that keep them.

    An integrator must remain one, and must go on integrating the same measurements. `rate`
    is that of the loop, beside which a pole counts as zero.
    """
    held = np.zeros(K.shape, bool)
    if not order:
        return K, held
    Ak, Bk, _, _ = split(K, order)
    rest = sampled * np.eye(order)
    A, (x, _) = la.matrix_balance(Ak - rest, permute=False, separate=True)
    U, sizes, V = np.linalg.svd(A)
    # Beside a very fast pole, such as hinfsyn leaves, a slow one is no integrator.
    floor = _ROUND_OFF * (1.0 if sampled else np.clip(sizes[0], rate, 1e4 * rate))
    null = sizes <= floor
    if not null.any():
        return K, held
    rows, columns = (abs(M).max(axis=1) > 1e-8 for M in (U[:, null], V[null].T))
    Bk = Bk / x[:, None]
    fed = U[:, null].T @ Bk
    fed[abs(fed) <= 1e-10 * abs(Bk).max(axis=0)] = 0
    used = fed.any(axis=0)
    # With an integrator for each measurement that it uses, any mixture of them does as well.
    mixes = np.linalg.matrix_rank(fed / np.where(used, abs(fed).max(axis=0), 1)) == used.sum()
    if mixes and used.all() and columns.sum() < rows.sum():
        held[:order, :order] = columns
    else:
        held[:order] = rows[:, None] & np.append(np.ones(order, bool), ~(used & mixes))
    K = K.copy()
    K[:order, :order] = np.where(held[:order, :order] & (abs(A) <= floor), rest, Ak)
    return K, held
