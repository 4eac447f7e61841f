"""One gain in one scenario, and a gain with all that the search knows about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._analysis.worst.search import Scenario
from ..._numerics.support.arrays import Array
from ..costs.closed_loop import ClosedLoop
from ..costs.goal import NO_SAMPLES, Cost, Evaluation
from ..costs.multipliers import NONE_NEEDED, Multipliers

# The order of the norm that stands in for a maximum during a fit.
SHARPNESS = 32.0


class Watch(NamedTuple):
    """A scenario that a fit evaluates: for each goal that is near its worst there, the samples."""

    loop: int  # among the problem's
    scenario: Scenario
    samples: Mapping[int, Array]

    @property
    def key(self) -> tuple:
        return self.loop, self.scenario.key


@dataclass(frozen=True, eq=False)
class Point:
    """A gain, and what is known of it. With a finite cost, it holds in every known scenario."""

    K: Array  # the gain's free numbers, which are its own entries unless some are tied or a PID's
    active: Array  # the pattern: the entries that may be non-zero
    multipliers: Array  # a row of variables (phi, s) for each goal that the lemmas bound
    watched: tuple[Watch, ...] = ()
    cost: float = np.inf
    figures: tuple[float, ...] = ()  # each goal's, at its worst

    def samples(self, case: Case, goal: int) -> Array:
        """Where a goal is being watched in a case's scenario."""
        own = (watch.samples for watch in self.watched if watch.key == case.key)
        return next(own, {}).get(goal, NO_SAMPLES)


class Case:
    """A stable loop with its multipliers. Goals go by number, and are evaluated when asked for."""

    def __init__(
        self,
        loop: int,
        scenario: Scenario,
        closed: ClosedLoop,
        costs: Mapping[int, Cost],
        multipliers: Sequence[Multipliers],
    ) -> None:
        """The `multipliers` are those of the first goals; the others need none."""
        self.loop, self.scenario, self.closed = loop, scenario, closed
        self.key, self.first_goal = (loop, scenario.key), min(costs)
        self.multipliers = dict.fromkeys(costs, NONE_NEEDED) | dict(enumerate(multipliers))
        self._costs = costs
        self._unsampled: dict[int, Evaluation | None] = {}
        self._surveys: dict[tuple[int, bytes], tuple[float, Array] | None] = {}

    def evaluate(
        self, goal: int, samples: Array = NO_SAMPLES, sharpness: float = SHARPNESS
    ) -> Evaluation | None:
        if goal in self._unsampled:
            return self._unsampled[goal]
        theta = self.multipliers[goal].theta
        try:
            found = self._costs[goal].evaluate(self.closed, theta, samples, sharpness)
        except np.linalg.LinAlgError:
            found = None
        if not len(samples):
            self._unsampled[goal] = found
        return found

    def survey(self, goal: int, known: Array = NO_SAMPLES) -> tuple[float, Array]:
        """A goal's cost with no smoothing, and the samples worth watching."""
        key, theta = (goal, known.tobytes()), self.multipliers[goal].theta
        if key not in self._surveys:
            self._surveys[key] = self._costs[goal].survey(self.closed, theta, known)
        surveyed = self._surveys[key]
        if surveyed is not None:
            return surveyed
        found = self.evaluate(goal)
        return found.value if found else np.inf, NO_SAMPLES

    def slopes(self, goal: int, found: Evaluation) -> tuple[Array, Array]:
        """An evaluation's gradients in the lifted gain and in the goal's variables (phi, s)."""
        direct, in_theta = found.gradient()
        indirect, in_variables = self.multipliers[goal].pull_back(in_theta)
        return direct + indirect, in_variables
