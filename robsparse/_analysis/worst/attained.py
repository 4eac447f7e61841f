"""The worst deviations that a search over constant perturbations finds for one gain."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._models.scaled.perturbations import Deltas, delayed
from ..._models.scaled.scaled_system import System
from ..lemmas.bounds import Stability
from .adversary import MEASURES, Adversary, Measure, Unstable, instability, mode_corners

_DELAY_TRIALS = 40  # more seldom find worse than every link at its latest


def refute_stability(closed: System, starts: int, seed: int) -> None:
    """Raise `Unstable` if a destabilising perturbation can be found."""
    deltas, late = Deltas(closed.channels), delayed(closed)
    if not late.is_stable:
        raise Unstable(np.zeros(deltas.shape))
    if late is not closed or Stability(closed).load >= 1:
        candidates = deltas.starts(starts, seed) + mode_corners(late, deltas)
        Adversary(late, deltas, instability).search(candidates, starts)


def adversaries(deviation: System, starts: int, seed: int) -> dict[str, Adversary]:
    """One for each norm, after its search. The worst point for H2 is a start for the other."""
    deltas, found, late = Deltas(deviation.channels), {}, delayed(deviation)
    candidates = deltas.starts(starts, seed)
    for norm, measure in MEASURES.items():
        found[norm] = Adversary(late, deltas, measure)
        candidates.append(found[norm].search(candidates, starts // 4 + 1).delta)
        if late is not deviation:
            found[norm] = _with_worst_delays(deviation, found[norm], measure)
    return found


def _with_worst_delays(deviation: System, best: Adversary, measure: Measure) -> Adversary:
    """Bring one link at a time to the other end of its range, or to the middle."""
    count, step = len(deviation.channels.delays), deviation.step
    shares, samples = np.ones(count), deviation.channels.delays / (step or 1)
    middle = np.floor(samples / 2) / samples if step else shares / 2
    moves = [(link, ends[link]) for ends in (0 * shares, middle, shares) for link in range(count)]
    for link, share in moves[: min(_DELAY_TRIALS, _DELAY_TRIALS**2 // count // 2)]:
        if share == shares[link]:
            continue
        moved = np.where(np.arange(count) == link, share, shares)
        trial = Adversary(delayed(deviation, moved), best.deltas, measure)
        trial.lateness = moved
        with _naming_delays(trial):
            if trial.at(best.best.delta).value > best.best.value:
                best, shares = trial, moved
    with _naming_delays(best):
        best.ascended(best.best)
    return best


@contextmanager
def _naming_delays(adversary: Adversary) -> Iterator[None]:
    """Add to an instability the delays at which it was found."""
    try:
        yield
    except Unstable as error:
        raise Unstable(error.args[0], adversary.lateness) from None
