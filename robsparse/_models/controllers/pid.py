"""PID controllers: their shape, and the gain that realises given kp, ki, kd and tf."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.support.arrays import Array, as_array, as_count, as_number, one_of


@dataclass(frozen=True)
class PID:
    """The shape of a PID controller that is yet to be tuned, as made by `pid`.

    Attributes
    ----------
    shape : (int, int)
        The numbers of controls and of measurements.
    kind : str
        Which of the terms P, I and D it has.
    tf : float or None
        The time constant of the derivative's filter; None if that is tuned too.
    """

    shape: tuple[int, int] = (1, 1)
    kind: str = "PID"
    tf: float | None = None


def pid(shape: Any = (1, 1), kind: str = "PID", *, tf: float | None = None) -> PID:
    """A controller ``kp + ki / s + kd s / (tf s + 1)`` for `tune`, with a matrix for each gain.

    A link is one pair of a control and a measurement, so `mask`, `bounds`, `ties`, `groups`,
    `price`, `delay` and `survive` have this shape. With a sampled plant, the integrator's s is
    ``(z - 1) / dt``, and the derivative's is ``(z - 1) / (dt z)``.

    Parameters
    ----------
    shape : (int, int) or int
        The numbers of controls and of measurements; one number serves for both.
    kind : {"PID", "PI", "PD", "P"}
        The terms that it has.
    tf : float, optional
        The time constant of the filter, which all derivatives share. By default it is tuned.

    Returns
    -------
    PID

    Examples
    --------
    >>> rs.pid((2, 2), "PI")
    PID(shape=(2, 2), kind='PI', tf=None)
    """
    if isinstance(shape, str):
        raise TypeError(f'shape is {shape!r}; name the terms with kind=, as in pid(kind="PI")')
    one_of(kind, "kind", ("P", "PI", "PD", "PID"))
    sizes = as_array(shape, "shape").ravel()
    if sizes.size not in (1, 2):
        raise ValueError(f"shape is {shape!r}; pass (controls, measurements)")
    m, q = (as_count(size, "shape", positive=True) for size in sizes[[0, -1]])
    if tf is not None and "D" not in kind:
        raise ValueError(f"tf filters a derivative, which a {kind} controller lacks; leave it out")
    return PID((m, q), kind, None if tf is None else as_number(tf, "tf", positive=True))


class PIDLayout:
    """Where the gains of a PID stand in ``[[Ak, Bk], [Ck, Dk]]``, for a sample time `dt`.

    The integrators come first: one for each measurement, or for each control if those are fewer.
    Then each measurement has a filter, ``dx/dt = a (y - x)`` with ``a = 1 / (tf + dt)``, and its
    derivative is ``a (y - x)``. A sampled state moves by `dt` times its rate.
    """

    def __init__(self, shape: PID, dt: float) -> None:
        (m, q), self.dt = shape.shape, dt
        self.shape, self.kind = shape.shape, shape.kind
        self.integrators = min(m, q) if "I" in shape.kind else 0
        self.order = self.integrators + (q if "D" in shape.kind else 0)
        self.states = [f"integral[{i}]" for i in range(self.integrators)]
        self.states += [f"filter[{i}]" for i in range(self.order - self.integrators)]
        self._integrals, self._filters = (
            slice(self.integrators),
            slice(self.integrators, self.order),
        )
        self._ports = slice(self.order, None)
        self._at_controls = m < q

    def gain(self, terms: Array, a: float) -> Array:
        """For the stack of kp, ki and kd."""
        kp, ki, kd = terms
        (m, q), step = self.shape, self.dt or 1.0
        integrals, filters, ports = self._integrals, self._filters, self._ports
        K = np.zeros((self.order + m, self.order + q))
        if self.integrators:
            K[integrals, ports] = step * (ki if self._at_controls else np.eye(q))
            K[ports, integrals] = np.eye(m) if self._at_controls else ki
        if "D" in self.kind:
            K[filters, filters], K[filters, ports] = -step * a * np.eye(q), step * a * np.eye(q)
            K[ports, filters] = -a * kd
        K[ports, ports] = kp + a * kd
        if self.dt:
            K[: self.order, : self.order] += np.eye(self.order)
        return K

    def idle_integrators(self, ki: Array) -> Array:
        """Those that no gain uses."""
        return np.flatnonzero(~ki.any(axis=int(self._at_controls)))[: self.integrators]

    def spread(self, by_pair: Array, elsewhere: Any) -> Array:
        """A value for each pair of signals, at each entry that carries that pair's link."""
        (m, q), ports = self.shape, self._ports
        values = np.full((self.order + m, self.order + q), elsewhere, by_pair.dtype)
        values[ports, ports] = by_pair
        if "D" in self.kind:
            values[ports, self._filters] = by_pair
        if self.integrators:
            where = (self._integrals, ports) if self._at_controls else (ports, self._integrals)
            values[where] = by_pair
        return values
