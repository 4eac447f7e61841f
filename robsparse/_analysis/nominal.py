"""The norms of a stable system with Delta = 0: their values, and lower bounds on them."""

from __future__ import annotations

import numpy as np

from .._models.scaled_system import System
from .._numerics.enclosures import least_gain, least_h2_square
from .._numerics.equations import lyapunov
from .._numerics.scaling import EPS
from .level_sets import Peak

NO_MULTIPLIERS = np.zeros(0)


def h2(system: System) -> float:
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0
    if system.matrices.D.any():
        return np.inf
    X = lyapunov(system.form, system.B @ system.B.T)
    return float(np.sqrt(max(np.sum(system.C @ X * system.C), 0)))


def hinf(system: System) -> float:
    system = system.nominal().conditioned
    return 0.0 if system.is_silent() else Peak(system).at(NO_MULTIPLIERS)


def least_h2_norm(system: System) -> float:
    system = system.nominal().conditioned
    return least_h2_square(system.balls, system.form) ** 0.5 * (1 - 2 * EPS)


def least_hinf_norm(system: System) -> float:
    system = system.nominal().conditioned
    if system.is_silent():
        return 0.0
    peak = Peak(system)
    peak.at(NO_MULTIPLIERS)
    return least_gain(system.balls, peak.summits[0])
