"""The searches that a certificate makes: for an instability, and for each norm's worst case."""

from __future__ import annotations

import numpy as np

from ..._models.scaled.perturbations import Deltas, delayed
from ..._models.scaled.scaled_system import System
from ..lemmas.bounds import Stability
from .adversary import Adversary
from .measures import MEASURES, instability, mode_corners
from .search import Unstable


def refute_stability(closed: System, starts: int, seed: int) -> None:
    """Raise `Unstable` if a destabilising perturbation can be found."""
    deltas, late = Deltas(closed.channels), delayed(closed)
    if not late.is_stable:
        raise Unstable(np.zeros(deltas.shape))
    if late is not closed or Stability(closed).load >= 1:
        candidates = deltas.starts(starts, seed) + mode_corners(late, deltas)
        Adversary(late, deltas, instability).search(candidates, starts)


def adversaries(system: System, starts: int, seed: int) -> dict[str, Adversary]:
    """One for each norm, after its search. The worst point for H2 is a start for the other."""
    deltas, late = Deltas(system.channels), delayed(system)
    candidates = deltas.starts(starts, seed)
    found = {norm: Adversary(late, deltas, measure, system) for norm, measure in MEASURES.items()}
    for adversary in found.values():
        candidates.append(adversary.search(candidates, starts // 4 + 1).delta)
        if late is not system:
            adversary.search_delays()
    return found
