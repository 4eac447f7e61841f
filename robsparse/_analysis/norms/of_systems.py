"""H2 and H-infinity norms that need no slycot and do not depend on units."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from ..._models.plants.memory import MAX_MEMORY, MemoryLimit
from ..._models.plants.realisation import realised
from ..._models.scaled.balancing import scaled_system
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.runtime import numerics
from ..._numerics.systems.time_domain import in_steps, is_stable
from .nominal import h2, hinf


def h2_norm(sys: Any, *, max_memory: float = MAX_MEMORY) -> float:
    """The H2 norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous or discrete.
    max_memory : float
        In bytes. A system that is estimated to need more is refused at once.

    Returns
    -------
    float
        The norm, not squared; ``inf`` if `sys` is unstable, or continuous with feedthrough.

    Examples
    --------
    >>> round(rs.h2_norm(ct.ss(-2, 1, 1, 0)), 6)
    0.5
    """
    given, sampled = _within(MemoryLimit(max_memory), sys), bool(sys.dt)
    with numerics():
        if (given.D.any() and not sampled) or not is_stable(in_steps(given, sampled).A, sampled):
            return np.inf
        if not len(given.A):
            return float(np.linalg.norm(given.D))
        system, units = scaled_system(given, sampled)
        return h2(system) * units.h2


def hinf_norm(sys: Any, *, max_memory: float = MAX_MEMORY) -> float:
    """The H-infinity norm of a system.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        Continuous or discrete.
    max_memory : float
        In bytes. A system that is estimated to need more is refused at once.

    Returns
    -------
    float
        The norm; ``inf`` if `sys` is not stable.

    Examples
    --------
    >>> round(rs.hinf_norm(ct.ss(-2, 1, 3, 0)), 6)
    1.5
    """
    given, sampled = _within(MemoryLimit(max_memory), sys), bool(sys.dt)
    with numerics():
        if not len(given.A):
            return float(np.linalg.norm(given.D, 2))
        if not is_stable(in_steps(given, sampled).A, sampled):
            return np.inf
        system, units = scaled_system(given, sampled)
        return hinf(system) * units.hinf


def _within(memory: MemoryLimit, sys: Any) -> Matrices:
    """The system's matrices, unless its norm would need more memory than the limit."""
    given = sys if isinstance(sys, ct.StateSpace) else realised(sys)
    memory.require(len(given.A), sum(given.D.shape), uncertain=False, constant=False)
    return realised(sys) if given is sys else given
