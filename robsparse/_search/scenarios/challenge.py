"""Looking for a scenario that is worse than those which the search knows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._analysis.worst.search import (
    TO_CORNER,
    Persistence,
    Sample,
    Scenario,
    Slopes,
    Unstable,
    WorstCaseSearch,
)
from ..._numerics.support.arrays import Array
from .pool import Scenarios

_QUICK = Persistence(trials=4, first_step=TO_CORNER, least_move=0.05, least_rise=2e-4)
_THOROUGH = _QUICK._replace(trials=16, least_move=0.02, flips=12)


@dataclass(frozen=True)
class _Looking:
    """A quick look ascends once, from the worst known scenario. A thorough one starts afresh."""

    ascents: tuple[int, int] = (4, 12)  # of a thorough look: one for each block, in this range
    starts: int = 4  # random starts for each ascent, and ascents for each summit that is flipped
    partly_late: tuple[float, ...] = (0.125, 0.25, 0.5, 0.75)
    margin: float = 2e-3  # how much worse than the known ones a scenario must be to join them


_LOOKING = _Looking()


class Measured(NamedTuple):
    """Any goal's value in one scenario, and on request its gradient in the lifted gain."""

    value: float  # larger is worse
    gradient: Callable[[], Array | None]


Measure = Callable[[Scenario], Measured | None]  # None where the gain fails


def add_worse_scenarios(
    scenarios: Scenarios, K: Array, measures: Sequence[Measure], lost: int, *, thorough: bool
) -> bool:
    """Add the worst scenario found for each goal, with one link lost; return if any was new."""
    if not scenarios.can_grow:
        return False
    persistence = _THOROUGH if thorough else _QUICK
    grew = False
    for goal, measure in enumerate(measures):
        sample = partial(_sample, scenarios, K, measure)
        search = WorstCaseSearch(scenarios.deltas, sample, persistence)
        try:
            known = search.ranked(replace(scenario, lost=lost) for scenario in scenarios.pool)
            worst = _look_afresh(search, scenarios, known) if thorough else search.ascend(known[0])
        except Unstable as error:
            return scenarios.add(Scenario(error.delta, np.asarray(error.delays))) or grew
        before = search.value(known[0])
        if search.value(worst) > before + _LOOKING.margin * abs(before):
            # Only the first goal may drop a scenario, or the goals would drop each other's.
            spare = [s for s in known[1:] if s.delta.any() or s.delays.any()]
            grew |= scenarios.add(worst, spare[-1] if spare and goal == 0 else None)
    return grew


def _look_afresh(search: WorstCaseSearch, scenarios: Scenarios, known: list[Scenario]) -> Scenario:
    """The worst scenario found from the known ones and from random ones."""
    ascents = int(np.clip(scenarios.deltas.channels.count, *_LOOKING.ascents))
    drawn = scenarios.samples(_LOOKING.starts * ascents, seed=len(known))
    starts = known + [replace(scenario, lost=known[0].lost) for scenario in drawn]
    if len(known[0].delays):  # a pole may be at its worst before its links are at their latest
        every = np.ones(len(known[0].delays))
        starts += [replace(known[0], delays=share * every) for share in _LOOKING.partly_late]
    return search.run(starts, ascents, flipped=ceil(ascents / _LOOKING.starts))


def _sample(scenarios: Scenarios, K: Array, measure: Measure, scenario: Scenario) -> Sample:
    """A goal's measure, as the worst-case search takes it."""
    found = measure(scenario)
    if found is None:
        raise Unstable(scenario.delta, scenario.delays)

    def slopes() -> Slopes | None:
        gradient = found.gradient()
        return None if gradient is None else scenarios.to_scenario(gradient, K, scenario)

    return Sample(found.value, slopes)
