"""One loop of a problem, prepared for the goals that are judged on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._analysis.worst.search import Scenario
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.time_domain import abscissa
from ..costs.closed_loop import SearchPlant
from ..costs.goal import Cost, Goal
from ..costs.multipliers import MultiplierLowerBound
from ..scenarios.pool import Scenarios
from .case import Case


class JudgedLoop:
    """The loop with this `index`, its scenarios, and its `goals` by their number among all."""

    def __init__(
        self, index: int, loop: Loop, scenarios: Scenarios, goals: dict[int, Goal], is_large: bool
    ) -> None:
        self.index, self.loop, self.scenarios, self.goals = index, loop, scenarios, goals
        self.has_reference = any(goal.needs_reference for goal in goals.values())
        self._reads_response = any(goal.reads_response for goal in goals.values())
        self._is_large = is_large

    @cached_property
    def plant(self) -> SearchPlant:
        return SearchPlant(
            self.loop,
            self.scenarios,
            keeps_z=self._reads_response,
            has_reference=self.has_reference,
            is_large=self._is_large,
        )

    @cached_property
    def costs(self) -> dict[int, Cost]:
        return {k: goal.cost(self.plant) for k, goal in self.goals.items()}

    @cached_property
    def lower_bound(self) -> MultiplierLowerBound | None:
        """None if no block may vary in time, so that there are no multipliers."""
        return MultiplierLowerBound(self.plant.loop) if self.plant.loop.channels.count else None

    def release_memory(self) -> None:
        for name in ("plant", "costs", "lower_bound"):
            vars(self).pop(name, None)

    def case(self, K: Array, variables: Array, scenario: Scenario) -> Case | None:
        """None where the loop is seen to be unstable, or has no multipliers."""
        closed, bound = self.plant.closed(K, scenario), self.lower_bound
        if (bound or self._reads_response) and not closed.resolvent.abscissa < self.plant.edge:
            return None
        multipliers = bound.multipliers(closed, variables) if bound else []
        if multipliers is None:
            return None
        return Case(self.index, scenario, closed, self.costs, multipliers)

    def abscissa(self, K: Array, pattern: Array) -> float:
        """The largest growth of a mode in any known scenario, with any one link lost."""
        links = self.scenarios.links
        lost = [-1, *(links.failures(pattern) if links else ())]
        every = (replace(known, lost=link) for known in self.scenarios.pool for link in lost)
        try:
            loops = (self.plant.closed(K, scenario) for scenario in every)
            return max(abscissa(closed.matrices.A, closed.step) for closed in loops)
        except np.linalg.LinAlgError:
            return np.inf
