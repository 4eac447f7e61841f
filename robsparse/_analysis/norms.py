"""H2 and H-infinity norms that need no slycot and do not depend on units."""

from __future__ import annotations

import control as ct
import numpy as np

from .._models.plant import as_matrices
from .._models.scaled_system import scaled_system
from .._numerics.arrays import Array
from .._numerics.runtime import numerics
from .._numerics.scaling import is_stable
from .lemma_bounds import h2, hinf


def strictly_proper(sys: ct.StateSpace) -> tuple[Array, Array, Array]:
    """A, B and C of a system that must have no feedthrough."""
    A, B, C, D = as_matrices(sys)
    if D.any():
        raise ValueError(
            "sys.D is not zero, and feedthrough is not supported here; "
            "set it to zero, or pass the input through a fast first-order filter"
        )
    return A, B, C


def h2_norm(sys: ct.StateSpace) -> float:
    """The H2 norm of a system.

    Parameters
    ----------
    sys : StateSpace
        Continuous-time, without feedthrough.

    Returns
    -------
    float
        The norm, not squared; ``inf`` if `sys` is not stable.

    Examples
    --------
    >>> round(rs.h2_norm(ct.ss(-2, 1, 1, 0)), 6)
    0.5
    """
    A, B, C = strictly_proper(sys)
    with numerics():
        if not is_stable(A):
            return np.inf
        system, units = scaled_system(A, B, C)
        return h2(system) * units.h2


def hinf_norm(sys: ct.StateSpace) -> float:
    """The H-infinity norm of a system.

    Parameters
    ----------
    sys : StateSpace
        Continuous-time, without feedthrough.

    Returns
    -------
    float
        The norm; ``inf`` if `sys` is not stable.

    Examples
    --------
    >>> round(rs.hinf_norm(ct.ss(-2, 1, 3, 0)), 6)
    1.5
    """
    A, B, C = strictly_proper(sys)
    with numerics():
        if not is_stable(A):
            return np.inf
        system, units = scaled_system(A, B, C)
        return hinf(system) * units.hinf
