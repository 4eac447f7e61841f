"""What the search minimises: the goals, each at its worst over the scenarios, combined."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._numerics.descent import Value
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property, once
from ..._numerics.support.workers import together
from ..._numerics.systems.time_domain import abscissa
from ..costs.closed_loop import SearchPlant
from ..costs.curvature import Curvature
from ..costs.goal import Cost, Evaluation
from ..costs.multipliers import NONE_NEEDED, MultiplierLowerBound
from ..scenarios.pool import Scenario, Scenarios
from .case import SHARPNESS, Case, Point
from .combination import Combination, smooth_maximum


class Term(NamedTuple):
    """One goal in one scenario, and the objective's slope in its cost."""

    goal: int
    case: Case
    found: Evaluation
    slope: float


class Breakdown(NamedTuple):
    """What a value of the objective is made of."""

    costs: Array  # of each goal
    slopes: Array  # of the objective in those
    terms: list[Term]


class Objective:
    """A combination of goals on a loop, over a growing pool of scenarios.

    It keeps the cases of the latest gain, and counts its `work` in evaluations, which unlike
    time is the same on every run. Robust goals come before the others.
    """

    def __init__(
        self, loop: Loop, combination: Combination, scenarios: Scenarios, *, is_large: bool = False
    ) -> None:
        self.loop, self.combination, self.scenarios = loop, combination, scenarios
        self.is_large = is_large
        self.robust_goals = sum(goal.is_robust for goal in combination.goals)
        self.work = 0.0
        self.evaluation_cost = max(loop.channels.count / 5, 1) ** 0.7  # it rises with many blocks
        self._reads_response = any(goal.reads_response for goal in combination.goals)
        self._latest: tuple[bytes, dict[tuple, Case | None]] = b"", {}

    @cached_property
    def plant(self) -> SearchPlant:
        keeps_z = self._reads_response
        return SearchPlant(self.loop, self.scenarios, keeps_z=keeps_z, is_large=self.is_large)

    @cached_property
    def costs(self) -> list[Cost]:
        return [goal.cost(self.plant) for goal in self.combination.goals]

    @cached_property
    def lower_bound(self) -> MultiplierLowerBound | None:
        """None if no block may vary in time, so that there are no multipliers."""
        return MultiplierLowerBound(self.plant.loop) if self.plant.loop.channels.count else None

    def release_memory(self) -> None:
        self._latest = b"", {}
        for name in ("plant", "costs", "lower_bound"):
            vars(self).pop(name, None)

    def case(self, point: Point, scenario: Scenario) -> Case | None:
        """None where the loop is seen to be unstable, or has no multipliers."""
        if _key(point) != self._latest[0]:
            self._latest = _key(point), {}
        known = self._latest[1]
        if scenario.key not in known:
            self.work += self.evaluation_cost / (4 if known else 1)
            try:
                known[scenario.key] = self._new_case(point, scenario)
            except np.linalg.LinAlgError:
                known[scenario.key] = None
        return known[scenario.key]

    def _new_case(self, point: Point, scenario: Scenario) -> Case | None:
        closed, bound = self.plant.closed(point.K, scenario), self.lower_bound
        if (bound or self._reads_response) and not closed.resolvent.abscissa < self.plant.edge:
            return None
        multipliers = bound.multipliers(closed, point.multipliers) if bound else []
        if multipliers is None:
            return None
        multipliers += [NONE_NEEDED] * (len(self.costs) - len(multipliers))
        return Case(scenario, closed, self.costs, multipliers)

    def remember(self, point: Point, value: Value) -> None:
        """Keep the cases of a value that was found earlier, as the latest."""
        self._latest = _key(point), {t.case.scenario.key: t.case for t in value.detail.terms}

    def abscissa(self, K: Array, active: Array) -> float:
        """The largest growth of a mode in any known scenario, with any one link lost."""
        links = self.scenarios.links
        lost = [-1, *(links.failures(active) if links else ())]
        every = (replace(known, lost=link) for known in self.scenarios.pool for link in lost)
        try:
            loops = (self.plant.closed(K, scenario) for scenario in every)
            return max(abscissa(closed.matrices.A, closed.step) for closed in loops)
        except np.linalg.LinAlgError:
            return np.inf

    def value(self, point: Point, sharpness: float = SHARPNESS) -> Value | None:
        """The smoothed cost over the watched scenarios, with a `Breakdown` as its detail.

        Its gradient is in K's entries, row by row, and then in the multipliers' variables.
        """
        goals = self.combination.goals
        evaluated: list[list[tuple[Case, Evaluation]]] = [[] for _ in goals]
        for scenario, samples in point.watched:
            case = self.case(point, scenario)
            if case is None:
                return None
            pieces = [partial(case.evaluate, *each, sharpness) for each in samples.items()]
            results = together(pieces, self.is_large and len(pieces) > 1)
            if None in results:
                return None
            for k, found in zip(samples, results, strict=True):
                evaluated[k].append((case, found))
        maxima = [
            smooth_maximum([found.value for _, found in pairs], 2 * sharpness / goal.power)
            for goal, pairs in zip(goals, evaluated, strict=True)
        ]
        costs = [largest for largest, _ in maxima]
        cost, slopes = self.combination(costs)
        if not np.isfinite(cost):
            return None
        terms = [
            Term(k, case, found, slopes[k] * share)
            for k, pairs in enumerate(evaluated)
            for (case, found), share in zip(pairs, maxima[k][1], strict=True)
        ]
        gradient = once(partial(self._gradient, point, terms))
        return Value(cost, gradient, Breakdown(np.array(costs), slopes, terms))

    def _gradient(self, point: Point, terms: list[Term]) -> Array:
        in_K, in_variables = np.zeros(point.K.shape), np.zeros(point.multipliers.shape)
        for goal, case, found, slope in terms:
            if slope:
                lifted, own = case.slopes(goal, found)
                in_K += slope * self.scenarios.to_gain(lifted, case.scenario)
                in_variables[goal : goal + 1] += slope * own if own.size else 0
        return np.append(in_K, in_variables)

    def figures(self, costs: Array) -> tuple[float, ...]:
        pairs = zip(costs, self.combination.goals, strict=True)
        return tuple(float(cost ** (1 / goal.power)) for cost, goal in pairs)


def _key(point: Point) -> bytes:
    return point.K.tobytes() + point.multipliers.tobytes()


def curvature_of(breakdown: Breakdown, scenarios: int = 3) -> Curvature:
    """A model of the objective's Hessian in K, from each goal's few chief scenarios.

    A goal with no model of its own counts as if it were proportional to the root of the first
    goal's cost. That is a cone, whose tip is rounded off.
    """
    costs, slopes, terms = breakdown
    modelled = {term.goal for term in terms if term.found.curvature}
    factors = slopes.copy()
    for goal in set(range(len(costs))) - modelled:
        factors[0] += slopes[goal] * (costs[goal] + 0.01) / (costs[0] ** 0.5 + 0.01) ** 2 / 2
    parts = []
    for goal in sorted(modelled):
        own = sorted((t for t in terms if t.goal == goal and t.slope), key=lambda t: -t.slope)
        total = sum(term.slope for term in own[:scenarios])
        for term in own[:scenarios]:
            assert term.found.curvature
            parts.append(term.found.curvature(factors[goal] * term.slope / total))
    return Curvature(parts)
