"""H2 and H-infinity norms that need no slycot and do not depend on units."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.balancing import scaled_system
from .._models.realisation import realised
from .._numerics.runtime import numerics
from .._numerics.time_domain import in_steps, is_stable
from .nominal import h2, hinf


def h2_norm(sys: Any) -> float:
    """The H2 norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous or discrete.

    Returns
    -------
    float
        The norm, not squared; ``inf`` if `sys` is unstable, or continuous with feedthrough.

    Examples
    --------
    >>> round(rs.h2_norm(ct.ss(-2, 1, 1, 0)), 6)
    0.5
    """
    given, sampled = realised(sys), bool(sys.dt)
    with numerics():
        if (given.D.any() and not sampled) or not is_stable(in_steps(given, sampled).A, sampled):
            return np.inf
        if not len(given.A):
            return float(np.linalg.norm(given.D))
        system, units = scaled_system(given, sampled)
        return h2(system) * units.h2


def hinf_norm(sys: Any) -> float:
    """The H-infinity norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous or discrete.

    Returns
    -------
    float
        The norm; ``inf`` if `sys` is not stable.

    Examples
    --------
    >>> round(rs.hinf_norm(ct.ss(-2, 1, 3, 0)), 6)
    1.5
    """
    given, sampled = realised(sys), bool(sys.dt)
    with numerics():
        if not len(given.A):
            return float(np.linalg.norm(given.D, 2))
        if not is_stable(in_steps(given, sampled).A, sampled):
            return np.inf
        system, units = scaled_system(given, sampled)
        return hinf(system) * units.hinf
