"""The worst deviations that a search over constant perturbations finds for one gain."""

from __future__ import annotations

import numpy as np

from .._models.perturbations import Deltas
from .._models.scaled_system import System
from .adversary import MEASURES, Adversary, Unstable, instability, mode_corners
from .lemma_bounds import Stability


def refute_stability(closed: System, starts: int, seed: int) -> None:
    """Raise `Unstable` if a destabilising perturbation can be found."""
    deltas = Deltas(closed.channels)
    if not closed.is_stable:
        raise Unstable(np.zeros(deltas.shape))
    if Stability(closed).load >= 1:
        candidates = deltas.starts(starts, seed) + mode_corners(closed, deltas)
        Adversary(closed, deltas, instability).search(candidates, starts)


def adversaries(deviation: System, starts: int, seed: int) -> dict[str, Adversary]:
    """One for each norm, after its search. The worst point for H2 is a start for the other."""
    deltas, found = Deltas(deviation.channels), {}
    candidates = deltas.starts(starts, seed)
    for norm, measure in MEASURES.items():
        found[norm] = Adversary(deviation, deltas, measure)
        candidates.append(found[norm].search(candidates, starts // 4 + 1).delta)
    return found
