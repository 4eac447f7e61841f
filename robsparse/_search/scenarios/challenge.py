"""Looking for a scenario that is worse than those which the search knows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._numerics.support.arrays import Array
from .pool import Scenario, Scenarios

_WORSE = 1.002  # the ratio that earns a place; nearer to 1, the pool fills with crumbs
# Of the way to a corner. The short steps find a peak inside the ranges.
_SHARES = (1, 0.5, 0.2, 0.05)
# For a quick look and for a thorough one: random starts, ascents, and steps of each.
_QUICK, _THOROUGH = (0, 1, 3), (16, 4, 12)
_MOST_LOOKS = 3  # the largest factor on a thorough look's starts and ascents


class _Broken(Exception):
    """Carries out a scenario in which the gain fails."""


class Measured(NamedTuple):
    """A goal's squared figure in one scenario, and on request its gradient in the lifted gain."""

    square: float
    gradient: Callable[[], Array | None]


Measure = Callable[[Scenario], Measured | None]  # None where the gain fails


def add_worse_scenarios(
    scenarios: Scenarios, K: Array, measures: Sequence[Measure], lost: int, *, thorough: bool
) -> bool:
    """Add the worst scenario found for each goal, with one link lost; return if any was new."""
    if not scenarios.can_grow:
        return False
    samples, ascents, steps = _THOROUGH if thorough else _QUICK
    if thorough:  # local maxima multiply with the parameters
        more = np.clip(scenarios.deltas.channels.count / ascents, 1, _MOST_LOOKS)
        samples, ascents = round(samples * more), round(ascents * more)
    grew = False
    for lemma, measure in enumerate(measures):
        ascent = _Ascent(scenarios, K, measure)
        try:
            known = sorted((replace(s, lost=lost) for s in scenarios.pool), key=ascent.harm)
            drawn = scenarios.samples(samples, len(known)) if samples else []
            starts = sorted(known + [replace(s, lost=lost) for s in drawn], key=ascent.harm)
            tops = sorted((ascent.run(s, steps) for s in starts[-ascents:]), key=ascent.harm)
            if thorough:
                distinct = list({top.key: top for top in tops}.values())[-ascents // 4 :]
                tops = [ascent.flipped(top, steps) for top in distinct]
            worst = max(tops, key=ascent.harm)
        except _Broken as error:
            return scenarios.add(error.args[0]) or grew
        if ascent.harm(worst) > _WORSE * ascent.harm(known[-1]):
            weakest = next((s for s in known[:-1] if s.delta.any() or s.delays.any()), None)
            spare = weakest and replace(weakest, lost=-1)
            grew |= scenarios.add(worst, None if lemma else spare)
    return grew


class _Ascent:
    def __init__(self, scenarios: Scenarios, K: Array, measure: Measure) -> None:
        self._scenarios, self._K, self._measure = scenarios, K, measure
        self._known: dict[tuple, Measured] = {}

    def _measured(self, scenario: Scenario) -> Measured:
        if scenario.key not in self._known:
            if (found := self._measure(scenario)) is None:
                raise _Broken(scenario)
            self._known[scenario.key] = found
        return self._known[scenario.key]

    def harm(self, scenario: Scenario) -> float:
        return self._measured(scenario).square

    def _gradient(self, scenario: Scenario) -> Array | None:
        return self._measured(scenario).gradient()

    def run(self, scenario: Scenario, steps: int) -> Scenario:
        scenarios, K = self._scenarios, self._K
        for _ in range(steps):
            floor = self.harm(scenario) * (1 + (_WORSE - 1) / 10)
            if (gradient := self._gradient(scenario)) is None:
                break
            trials = (scenarios.uphill(K, scenario, gradient, share) for share in _SHARES)
            if (better := next((s for s in trials if self.harm(s) > floor), None)) is None:
                break
            scenario = better
        return scenario

    def flipped(self, scenario: Scenario, steps: int) -> Scenario:
        """The harm often has a local maximum at each end of a range."""
        deltas = self._scenarios.deltas
        for _ in range(deltas.channels.count):
            if (gradient := self._gradient(scenario)) is None:
                break
            flips = deltas.flips(
                scenario.delta, gradient[: deltas.shape[0], : deltas.shape[1]], steps
            )
            best = max((replace(scenario, delta=x) for x in flips), key=self.harm, default=scenario)
            if self.harm(best) <= self.harm(scenario):
                break
            scenario = self.run(best, steps)
        return scenario
