"""Continuous and discrete time, as one family with a `step` h.

A sampled system is kept as ``x+ = x + h (A x + B u)``, and h = 0 is continuous time. Poles near
one then keep their digits, and every formula tends to the continuous one as h shrinks. Frequencies
are those of Tustin's map, so they run from zero to infinity, which is the Nyquist frequency.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from ..matrices.balls import Ball, exact
from ..matrices.scaling import EPS
from ..matrices.state_space import Matrices, assembled, side_by_side, solved
from ..support.arrays import Array
from .time_scales import STIFF, eigenvalues, refined_poles


def growth(poles: Array, step: float) -> Array:
    """Each pole's real part, or its modulus less one per step: negative if it is stable."""
    if not step:
        return poles.real
    return (2 * poles.real + step * abs(poles) ** 2) / (1 + abs(1 + step * poles))


def abscissa(A: Array, step: float) -> float:
    """The largest `growth` of a pole."""
    return float(growth(eigenvalues(A), step).max(initial=-np.inf))


def is_stable(A: Array, step: float, closely: Callable[[], Ball] | None = None) -> bool:
    """Whether every pole is further inside the stable region than round-off could put it.

    If the answer is in doubt, the poles are found again with more digits: from the ball that
    `closely` returns, where A is only its rounding.
    """
    if not np.isfinite(A).all():
        return False
    poles = np.linalg.eigvals(A)
    worst = growth(poles, step).max(initial=-np.inf)
    if STIFF * abs(worst) > abs(A).max(initial=0):
        return are_stable(poles, step)
    A, (x, _) = matrix_balance(A, permute=False, separate=True)
    if STIFF * abs(worst) > abs(A).max():
        return are_stable(poles, step)
    poles, reach = refined_poles(closely() if closely else exact(A * x[:, None] / x), x)
    return bool((growth(poles, step) < -4 * EPS * (reach + (step and 1 / step))).all())


def are_stable(poles: Array, step: float) -> bool:
    size = abs(poles).max(initial=0) + (step and 1 / step)
    return bool((growth(poles, step) < -4 * EPS * size).all())


def in_steps(system: Matrices, sampled: bool) -> Matrices:
    """A user's system in this module's form, for a step of one."""
    return system._replace(A=system.A - np.eye(len(system.A))) if sampled else system


def shifted(system: Matrices, shift: float, step: float) -> Matrices:
    """The system whose poles are stable if this one's `growth` is below `shift`."""
    A, B, C, D = system
    factor = 1 / (1 + step * shift)
    return Matrices((A - shift * np.eye(len(A))) * factor, B * factor, C, D)


def advanced(A: Any, X: Any, step: float) -> Any:
    """``(I + h A) X``."""
    return X + (A @ X) * step if step else X


def flux(A: Any, X: Any, step: float) -> Any:
    """The change in a covariance X: ``A X + X A' + h A X A'``."""
    AX = A @ X
    return AX + AX.T + (AX @ A.T) * step if step else AX + AX.T


def tustin(system: Matrices, step: float) -> Matrices:
    """The continuous system with the same response, and the same Lyapunov matrices."""
    if not step:
        return system
    A, B, C, D = system
    n = len(system.A)
    mapped = solved(np.eye(n) + A * (step / 2), side_by_side(A, B))
    CM = (C @ mapped) * (step / 2)
    return Matrices(mapped[:, :n], mapped[:, n:], C - CM[:, :n], D - CM[:, n:])


def h2_weighted(system: Matrices, inputs: int, step: float) -> Matrices:
    """A Tustin system with a lag on its first inputs, which gives it the sampled H2 norm."""
    if not step:
        return system
    A, B, C, D = system
    lag = 2 / step * np.eye(inputs)
    return Matrices(
        assembled([[A, B[:, :inputs]], [np.zeros((inputs, len(A))), -lag]]),
        assembled(
            [
                [np.zeros((len(A), inputs)), B[:, inputs:]],
                [lag, np.zeros((inputs, B.shape[1] - inputs))],
            ]
        ),
        side_by_side(C, D[:, :inputs]),
        side_by_side(np.zeros((len(C), inputs)), D[:, inputs:]),
    )


def tustin_poles(poles: Array, step: float) -> Array:
    return poles / (1 + step / 2 * poles) if step else poles


def points(omega: Array, step: float) -> Array:
    """Where the resolvent is taken for these frequencies."""
    return 1j * omega / (1 - 0.5j * step * omega) if step else 1j * omega


def true_frequency(omega: Any, step: float) -> Any:
    return 2 / step * np.arctan(step / 2 * omega) if step else omega


def tustin_frequency(omega: Any, step: float) -> Any:
    return 2 / step * np.tan(step / 2 * omega) if step else omega
