"""PID controllers: their shape, and the gain that realises given kp, ki, kd and tf."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._numerics.support.arrays import as_array, as_count, as_number, one_of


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
    one_of(kind, "kind", ("P", "PI", "PD", "PID"))
    sizes = as_array(shape, "shape").ravel()
    if sizes.size not in (1, 2):
        raise ValueError(f"shape is {shape!r}; pass (controls, measurements)")
    m, q = (as_count(size, "shape", positive=True) for size in sizes[[0, -1]])
    if tf is not None and "D" not in kind:
        raise ValueError(f"tf filters a derivative, which a {kind} controller lacks; leave it out")
    return PID((m, q), kind, None if tf is None else as_number(tf, "tf", positive=True))
