"""The norms of a stable system with Delta = 0: their values, and lower bounds on them."""

from __future__ import annotations

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import least_gain, least_h2_square
from ..._numerics.systems.equations import lyapunov
from ..._numerics.systems.time_domain import advanced
from .level_sets import Peak

NO_MULTIPLIERS = np.zeros(0)
_SPARING = 200  # states, from which a coarse first grid saves more than its misses cost


def h2(system: System) -> float:
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0
    if system.lacks_h2():
        return np.inf
    return float(np.sqrt(h2_square(system)[0]))


def h2_square(system: System) -> tuple[float, Array]:
    """The squared norm, but for any feedthrough in continuous time; and the state's covariance."""
    X = lyapunov(system.form, system.B @ system.B.T)
    direct = system.matrices.D[: system.z, : system.d]
    square = np.sum(system.C @ X * system.C) + (
        system.step and np.vdot(direct, direct) / system.step
    )
    return max(float(square), 0.0), X


def h2_gradient(system: System, X: Array) -> Array:
    """That of `h2_square` in a further gain from v to w."""
    (A, B, C, D), z, d, step = system.matrices, system.z, system.d, system.step
    L, XE = lyapunov(system.form.transposed, C[:z].T @ C[:z]), X @ C[z:].T
    seen = C[:z] @ XE + (step and D[:z, :d] @ D[z:, :d].T / step)
    moved = advanced(A, XE, step) + B[:, :d] @ D[z:, :d].T
    return 2 * (B[:, d:].T @ L @ moved + D[:z, d:].T @ seen)


def hinf(system: System) -> float:
    return summit(system)[0]


def summit(system: System) -> tuple[float, float]:
    """The H-infinity norm, and the frequency at which it is reached."""
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0, 0.0
    peak = Peak(system, sparing=len(system.A) >= _SPARING)
    return peak.at(NO_MULTIPLIERS), peak.summits[0]


def least_h2_norm(system: System) -> float:
    system = system.nominal().conditioned
    if system.lacks_h2():
        return np.inf
    own, (_, _, C, D) = system.continuous, system.balls
    square, direct = least_h2_square(own.balls._replace(C=C), own.form), (D * D).sum()
    square += system.step and max(float(direct.mid - direct.rad), 0) / system.step
    return square**0.5 * (1 - 4 * EPS)


def least_hinf_norm(system: System, omega: float) -> float:
    """From the gain at one frequency."""
    system = system.nominal().conditioned
    return 0.0 if system.is_silent() else least_gain(system.continuous.balls, omega)
