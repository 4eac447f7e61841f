"""The worst-case search on an uncertain system: the attained end of a bracket."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._models.scaled.perturbations import Deltas, delayed, perturbed
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import norm
from ..._numerics.support.arrays import Array
from .measures import (
    Measure,
    WorstCaseSample,
    instability,
)
from .search import Sample, Scenario, Slopes, Unstable, WorstCaseSearch

_MOST_GROWTH = 1e4  # of |B| |C| in other coordinates
_DELAY_TRIALS = 40  # for up to half as many links; fewer beyond, where each trial has more states


class _SystemMeasure:
    """A measure of a system, as one of scenarios. It keeps the last delayed system."""

    def __init__(self, system: System, measure: Measure, prompt: System) -> None:
        self._system, self._measure, self._prompt = system, measure, prompt
        self._delays = np.ones(len(system.channels.delays))

    def system_at(self, delays: Array) -> System:
        if not np.array_equal(delays, self._delays):
            self._system, self._delays = delayed(self._prompt, delays), delays
        return self._system

    def __call__(self, scenario: Scenario) -> Sample:
        system = self.system_at(scenario.delays)
        try:
            changed = perturbed(system, scenario.delta)
        except np.linalg.LinAlgError:
            raise Unstable(scenario.delta, scenario.delays) from None
        if not changed.is_stable:
            raise Unstable(scenario.delta, scenario.delays)
        # Coordinates that suit a stiff system do not suit it once it is perturbed.
        is_norm = self._measure is not instability
        if is_norm and system.is_stable and system.conditioned is not system:
            changed = _conditioned(changed)
        found = self._measure(changed, scenario.delta)
        return Sample(found.value, lambda: Slopes(found.gradient), found)


def _conditioned(system: System) -> System:
    """In better coordinates, unless those make the response a difference of huge terms.

    Modal ones do that to a small deviation, whose two loops have all but the same poles.
    """
    better = system.conditioned
    before, after = (norm(each.B) * norm(each.C) for each in (system, better))
    return better if after <= _MOST_GROWTH * before else system


class Adversary:
    """Keeps the worst scenario that it has seen. Raises `Unstable` on one that destabilises.

    The given `system` has its longest delays in force. Shorter ones can be tried only with
    `prompt`, the system that `delayed` made it from.
    """

    def __init__(
        self, system: System, deltas: Deltas, measure: Measure, prompt: System | None = None
    ) -> None:
        self.deltas = deltas
        self._measure = _SystemMeasure(system, measure, prompt or system)
        self._search = WorstCaseSearch(deltas, self._measure)
        self._first = Scenario(np.zeros(deltas.shape), np.ones(len(system.channels.delays)))

    @property
    def worst(self) -> Scenario:
        return self._search.worst or self._first

    @property
    def best(self) -> WorstCaseSample:
        """The measure in the worst scenario, which is the best lower bound."""
        if self._search.worst is None:
            return WorstCaseSample(-np.inf, self._first.delta, self._first.delta)
        return self._search.at(self.worst).detail

    @property
    def system(self) -> System:
        """With the worst delays in force."""
        return self._measure.system_at(self.worst.delays)

    def _scenario(self, delta: Array) -> Scenario:
        return Scenario(delta, self.worst.delays)

    def at(self, delta: Array) -> WorstCaseSample:
        return self._search.at(self._scenario(delta)).detail

    def ascended(self, found: WorstCaseSample) -> WorstCaseSample:
        return self.at(self._search.ascend(self._scenario(found.delta)).delta)

    def search(self, starts: Iterable[Array], ascents: int) -> WorstCaseSample:
        """Ascend from the worst `ascents` of these perturbations."""
        self._search.run(map(self._scenario, starts), ascents)
        return self.best

    def search_delays(self) -> None:
        """Try each link on time, at half its delay and at all of it, and then ascend again."""
        longest, step = self.system.channels.delays, self.system.step
        count = len(longest)
        half = np.floor(longest / step / 2) / (longest / step) if step else np.full(count, 0.5)
        moves = [
            move for shares in (np.zeros(count), half, np.ones(count)) for move in enumerate(shares)
        ]
        trials = min(_DELAY_TRIALS, _DELAY_TRIALS**2 // count // 2)
        self._search.ascend(self._search.sweep_delays(self.worst, moves, trials))

    def spreads(self) -> Array:
        """For each block, how much the value can fall if only that block leaves the worst point."""
        best = self.best
        spreads = self.deltas.effects(best.gradient)
        for i, others in self.deltas.alternatives(best.delta):
            spreads[i] = max(abs(best.value - self.at(other).value) for other in others)
        return spreads

    def offer(self, reals: Array) -> None:
        """Try these values of the real parameters, and ascend from them if they are the worst."""
        before = self.best
        found = self.at(self.deltas.with_reals(reals, before.delta))
        if found.value > before.value:
            self.ascended(found)
