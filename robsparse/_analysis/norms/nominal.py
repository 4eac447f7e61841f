"""The norms of a stable system with Delta = 0: their values, and lower bounds on them."""

from __future__ import annotations

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import least_gain, least_h2_square
from ..._numerics.systems.equations import lyapunov
from ..._numerics.systems.time_domain import advanced
from .level_sets import Peak, Sampling

NO_MULTIPLIERS = np.zeros(0)
_COARSE_FROM = 200  # states, from which the first grid of frequencies has half the points


def h2(system: System) -> float:
    """The H2 norm from d to z; infinite if d reaches z directly in continuous time."""
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0
    if system.lacks_h2():
        return np.inf
    return float(np.sqrt(h2_square(system)[0]))


def h2_square(system: System) -> tuple[float, Array]:
    """The squared norm, but for any feedthrough in continuous time; and the state's covariance."""
    X = lyapunov(system.form, system.B @ system.B.T)
    square = np.sum(system.C @ X * system.C) + direct_h2_square(system)
    return max(float(square), 0.0), X


def direct_h2_square(system: System) -> float:
    """What the feedthrough from d to z adds to a sampled system's squared norm."""
    direct = system.matrices.D[: system.z, : system.d]
    return float(np.vdot(direct, direct)) / system.step if system.step else 0.0


def h2_gradient(system: System, X: Array) -> Array:
    """That of `h2_square` in a further gain from v to w, at zero. Its shape is (w, v).

    With the covariance X, the observability Gramian L and the step h, it is twice

        Bw' L ((I + h A) X Cv' + Bd Dvd') + Dzw' (Cz X Cv' + Dzd Dvd' / h).

    Continuous time lacks the last term.
    """
    (A, B, C, D), z, d, step = system.matrices, system.z, system.d, system.step
    L = lyapunov(system.form.transposed, C[:z].T @ C[:z])
    x_with_v = X @ C[z:].T
    next_x_with_v = advanced(A, x_with_v, step) + B[:, :d] @ D[z:, :d].T
    z_with_v = C[:z] @ x_with_v
    if step:
        z_with_v += D[:z, :d] @ D[z:, :d].T / step
    return 2 * (B[:, d:].T @ L @ next_x_with_v + D[:z, d:].T @ z_with_v)


def hinf(system: System) -> float:
    return summit(system)[0]


def summit(system: System) -> tuple[float, float]:
    """The H-infinity norm, and the frequency at which it is reached."""
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0, 0.0
    peak = Peak(system, Sampling(points=8) if len(system.A) >= _COARSE_FROM else Sampling())
    return peak.at(NO_MULTIPLIERS), peak.summits[0]


def least_h2_norm(system: System) -> float:
    """A lower bound on the H2 norm that holds despite round-off."""
    system = system.nominal().conditioned
    if system.lacks_h2():
        return np.inf
    _, _, C, D = system.balls
    square = least_h2_square(system.continuous.balls._replace(C=C), system.continuous.form)
    if system.step:
        direct = (D * D).sum()
        square += max(float(direct.mid - direct.rad), 0) / system.step
    return square**0.5 * (1 - 4 * EPS)


def least_hinf_norm(system: System, omega: float) -> float:
    """The same for the H-infinity norm, from the gain at one frequency."""
    system = system.nominal().conditioned
    return 0.0 if system.is_silent() else least_gain(system.continuous.balls, omega)
