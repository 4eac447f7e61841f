"""The one search for a worst case: a local maximisation of a measure over scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._models.scaled.perturbations import Deltas
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property

# Steps are in half-widths of the ranges. One of `ACROSS` takes a parameter from end to end, and one
# of `TO_CORNER` takes a matrix block to the extreme point that its gradient points at.
ACROSS, TO_CORNER = 2.0, 100.0


@dataclass(frozen=True, eq=False)
class Scenario:
    """One admissible plant and network. Its arrays are never changed."""

    delta: Array  # the block-diagonal perturbation, which holds the parameters' values
    delays: Array  # for each link that may be late, a share of its longest delay
    lost: int = -1  # the link that is lost, or -1 for none

    @property
    def is_nominal(self) -> bool:
        return not (self.delta.any() or self.delays.any() or self.lost >= 0)

    @cached_property
    def key(self) -> tuple[bytes, bytes, int]:
        """Equal for scenarios that agree to three decimals."""
        return (self.delta + 0.0).round(3).tobytes(), self.delays.round(3).tobytes(), self.lost


class Slopes(NamedTuple):
    """A measure's gradient in a scenario's `delta` and `delays`; zero where it is not known."""

    delta: Array
    delays: Array | float = 0.0


class Sample(NamedTuple):
    """A measure in one scenario. Larger is worse, and the value may have either sign."""

    value: float
    slopes: Callable[[], Slopes | None] = lambda: None  # computed only on request
    detail: Any = None  # whatever else the caller wants to know of the worst case


class Unstable(Exception):
    """Ends a search at a scenario in which the loop fails: nothing can be worse."""

    def __init__(self, delta: Array, delays: Array | float = 1.0) -> None:
        super().__init__(delta, delays)
        self.delta, self.delays = delta, delays


class Persistence(NamedTuple):
    """How far a search goes. The defaults are for an attained value that is shown to the user."""

    trials: int = 60  # the most in one ascent
    first_step: float = 1.0
    least_move: float = 1e-4  # in half-widths of the ranges
    least_rise: float = 1e-7  # relative to the value
    flips: int = 8  # blocks that are tried at their other end, in each round


class WorstCaseSearch:
    """Maximises a measure over the perturbations in `deltas` and over the delays.

    No scenario is measured twice, and `worst` is the worst one measured so far, or None. A
    scenario keeps its lost link. The measure may raise `Unstable`, which passes to the caller.
    """

    def __init__(
        self,
        deltas: Deltas,
        measure: Callable[[Scenario], Sample],
        persistence: Persistence | None = None,
    ) -> None:
        self._deltas, self._measure = deltas, measure
        self._persistence = persistence or Persistence()
        self._samples: dict[tuple[bytes, bytes, int], Sample] = {}
        self.worst: Scenario | None = None
        self._worst_value = -np.inf

    def at(self, scenario: Scenario) -> Sample:
        key = (scenario.delta + 0.0).tobytes(), scenario.delays.tobytes(), scenario.lost
        if key not in self._samples:
            self._samples[key] = sample = self._measure(scenario)
            if sample.value > self._worst_value:
                self.worst, self._worst_value = scenario, sample.value
        return self._samples[key]

    def value(self, scenario: Scenario) -> float:
        return self.at(scenario).value

    def ranked(self, scenarios: Iterable[Scenario]) -> list[Scenario]:
        """The worst first."""
        return sorted(scenarios, key=self.value, reverse=True)

    def run(self, starts: Iterable[Scenario], ascents: int, flipped: int = 1) -> Scenario:
        """Ascend from the worst `ascents` starts, then flip blocks at the top `flipped` summits."""
        summits = self.ranked([self.ascend(start) for start in self.ranked(starts)[:ascents]])
        distinct: dict[tuple, Scenario] = {}
        for summit in summits:
            distinct.setdefault(summit.key, summit)
        summits += [self.flip_blocks(summit) for summit in list(distinct.values())[:flipped]]
        return max(summits, key=self.value)

    def ascend(self, scenario: Scenario) -> Scenario:
        """Projected gradient ascent. The step doubles after a rise, and is quartered otherwise."""
        limits, step, slopes = self._persistence, self._persistence.first_step, None
        for _ in range(limits.trials):
            slopes = slopes or self.at(scenario).slopes()
            if slopes is None:
                break
            trial = self._stepped(scenario, slopes, step)
            moved = np.linalg.norm(trial.delta - scenario.delta)
            is_as_late = np.array_equal(trial.delays, scenario.delays)
            if is_as_late and moved <= limits.least_move * self._deltas.scale:
                break
            rise = self.value(trial) - self.value(scenario)
            if not rise > 0:
                step = min(step, ACROSS) / 4
                continue
            scenario, slopes = trial, None
            step = min(2 * step, TO_CORNER)
            if rise < limits.least_rise * abs(self.value(scenario)):
                break
        return scenario

    def _stepped(self, scenario: Scenario, slopes: Slopes, step: float) -> Scenario:
        """A step uphill. One that is long enough also takes each delay to its worse end."""
        delta = self._deltas.nearest(scenario.delta + step * self._deltas.direction(slopes.delta))
        delays = scenario.delays
        if step >= ACROSS:
            delays = np.where(slopes.delays == 0, delays, slopes.delays > 0)
        return Scenario(delta, delays, scenario.lost)

    def flip_blocks(self, scenario: Scenario) -> Scenario:
        """Move one block at a time to its other end, and ascend again, while that is worse.

        A measure is often convex in a block, with a local maximum at each end of its range.
        """
        for _ in range(self._deltas.channels.count):
            slopes = self.at(scenario).slopes()
            if slopes is None:
                break
            flips = self._deltas.flips(scenario.delta, slopes.delta, self._persistence.flips)
            worst = max([scenario, *(replace(scenario, delta=x) for x in flips)], key=self.value)
            if worst is scenario:
                break
            scenario = self.ascend(worst)
        return scenario

    def sweep_delays(
        self, scenario: Scenario, moves: Iterable[tuple[int, float]], trials: int
    ) -> Scenario:
        """Give one link at a time another share of its delay, and keep each move that is worse.

        This needs no gradient. Of the `moves`, each a link and a share, at most `trials` are made.
        """
        for link, share in moves:
            if trials and share != scenario.delays[link]:
                trials -= 1
                delays = scenario.delays.copy()
                delays[link] = share
                scenario = max(scenario, replace(scenario, delays=delays), key=self.value)
        return scenario
