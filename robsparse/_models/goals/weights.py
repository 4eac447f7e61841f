"""Weights and targets, and the integrator that a weight may have."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from ..._numerics.forms.fractional import constant
from ..._numerics.matrices.elimination import as_fractions, from_fractions, null_space
from ..._numerics.matrices.rationals import Rational
from ..._numerics.matrices.state_space import split
from ..._numerics.support.arrays import Array, as_array
from ..._numerics.systems.time_domain import is_stable
from ..uncertain.uncertain_system import USS, as_uss

_NEARLY = 1e-12  # a pole this near to an integrator's, beside the others, was perhaps meant as one


def as_filter(value: Any, name: str) -> USS | None:
    """A number, a vector (as a diagonal), a matrix or a system, as a certain system."""
    if value is None:
        return None
    if isinstance(value, USS) and value.parameters:
        raise TypeError(f"{name} is uncertain; pass its .nominal")
    if not isinstance(value, ct.InputOutputSystem | USS):
        gain = as_array(value, name)
        if gain.ndim > 2 or not gain.size:
            raise ValueError(f"{name} has shape {gain.shape}; pass a number, a matrix or a system")
        value = ct.ss([], [], [], np.diag(gain.ravel()) if gain.ndim < 2 else gain)
    return as_uss(value, name)


def exact_filter(whole: Rational, states: int, dt: Any) -> USS:
    """The system whose ``[[A, B], [C, D]]`` is this, without rounding."""
    outputs, inputs = np.subtract(whole.shape, states)
    counts = {"x": states, "u": inputs, "y": outputs}
    x, u, y = ([f"{letter}[{i}]" for i in range(count)] for letter, count in counts.items())
    return USS(constant(whole), x, u, y, dt)


def split_integrator(weight: USS, name: str) -> tuple[USS, Rational | None]:
    """``weight = stable + residue / s``, or ``/ (z - 1)``; the residue is None if there is none.

    The arithmetic is exact, so that only a pole which is exactly there counts as an integrator.
    """
    if _is_stable(weight):
        return weight, None
    whole, n, step = weight._form.blocks.M, weight.nstates, int(bool(weight.dt))
    A, B, C, D = split(as_fractions(whole), n)
    A = A - step * np.eye(n, dtype=int)
    V, free = null_space(A)
    is_exact = whole.blur is None or not whole.blur.any()
    if not (free and is_exact):
        raise _unstable(weight, name)
    U = null_space(A.T)[0].T
    if null_space(U @ V)[1]:
        raise ValueError(f"{name} has a double integrator; keep at most one")
    # V U projects on the integrators' modes, once U V = I.
    U = as_fractions(from_fractions(U @ V).inverse()) @ U
    # V is the identity in its free rows. The stable part's state is x[rest] - V[rest] x[free].
    rest = np.setdiff1d(np.arange(n), free)
    A_rest = (A[rest] - V[rest] @ A[free])[:, rest] + step * np.eye(len(rest), dtype=int)
    B_rest = B[rest] - V[rest] @ B[free]
    C_rest = (C - C @ V @ U)[:, rest]
    stable = exact_filter(
        from_fractions(np.block([[A_rest, B_rest], [C_rest, D]])), len(rest), weight.dt
    )
    if not _is_stable(stable):
        raise _unstable(stable, name)
    return stable, from_fractions(C @ V @ U @ B)


def _in_steps(filter: USS) -> Array:
    n = filter.nstates
    return filter._form.M[:n, :n] - bool(filter.dt) * np.eye(n)


def _is_stable(filter: USS) -> bool:
    """With samples, a double cannot say on which side of 1 a pole lies that is very near to it."""
    A = _in_steps(filter)
    if filter.dt and (abs(np.linalg.eigvals(A)) <= _NEARLY).any():
        return False
    return not len(A) or is_stable(A, float(bool(filter.dt)))


def _unstable(filter: USS, name: str) -> ValueError:
    distances = abs(np.linalg.eigvals(_in_steps(filter)))
    if distances.min() <= _NEARLY * max(distances.max(), bool(filter.dt)):
        return ValueError(
            f"{name} has a pole that round-off has moved off the integrator's place; move it "
            "clearly inside, or keep it exact, as control.ss(integrator) * control.ss(rest) does"
        )
    return ValueError(f"{name} is not stable; move its poles inside, or keep one integrator")
