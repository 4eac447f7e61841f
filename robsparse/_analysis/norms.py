"""H2 and H-infinity norms that need no slycot and do not depend on units."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.realisation import realised
from .._models.scaled_system import scaled_system
from .._numerics.runtime import numerics
from .._numerics.scaling import is_stable
from .nominal import h2, hinf


def h2_norm(sys: Any) -> float:
    """The H2 norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous-time.

    Returns
    -------
    float
        The norm, not squared; ``inf`` if `sys` is not stable, or has feedthrough.

    Examples
    --------
    >>> round(rs.h2_norm(ct.ss(-2, 1, 1, 0)), 6)
    0.5
    """
    given = realised(sys)
    with numerics():
        if given.D.any() or not is_stable(given.A):
            return np.inf
        if not len(given.A):
            return 0.0
        system, units = scaled_system(given)
        return h2(system) * units.h2


def hinf_norm(sys: Any) -> float:
    """The H-infinity norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous-time.

    Returns
    -------
    float
        The norm; ``inf`` if `sys` is not stable.

    Examples
    --------
    >>> round(rs.hinf_norm(ct.ss(-2, 1, 3, 0)), 6)
    1.5
    """
    given = realised(sys)
    with numerics():
        if not len(given.A):
            return float(np.linalg.norm(given.D, 2))
        if not is_stable(given.A):
            return np.inf
        system, units = scaled_system(given)
        return hinf(system) * units.hinf
