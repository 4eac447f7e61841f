"""What the search minimises: the goals, each at its worst over the scenarios, combined."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._analysis.worst.search import Scenario
from ..._numerics.descent import Value
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import once
from ..._numerics.support.workers import together
from ..costs.curvature import Curvature, DiagonalHessian, Hessian
from ..costs.goal import Evaluation
from ..scenarios.pool import Scenarios
from .case import SHARPNESS, Case, Point
from .combination import Combination, smooth_maximum
from .judged_loop import JudgedLoop
from .parameters import Parameters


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
    """A combination of goals on a problem's loops, each with a growing pool of scenarios.

    It keeps the cases of the latest gain, and counts its `work` in evaluations, which unlike
    time is the same on every run. The `lemma_goals`, which have multipliers, come first, and are
    judged on the `main` loop. Fits take `steps` times as many steps, each counting that much less.
    """

    def __init__(
        self,
        loops: Sequence[tuple[Loop, Scenarios]],
        combination: Combination,
        parameters: Parameters,
        *,
        is_large: bool = False,
    ) -> None:
        self.given, self.combination, self.parameters = loops, combination, parameters
        self.is_large, goals = is_large, combination.goals
        self.loops: dict[int, JudgedLoop] = {}
        for index in sorted({index for goal in goals for index in goal.loops}):
            own = {k: goal for k, goal in enumerate(goals) if index in goal.loops}
            self.loops[index] = JudgedLoop(index, *loops[index], own, is_large)
        self.main = self.loops[goals[0].loops[0]]
        self.lemma_goals = sum(goal.is_robust and goal.needs_reference for goal in goals)
        self.steps = max(goal.steps for goal in goals)
        self.work = 0.0
        blocks = self.main.loop.channels.count
        self.evaluation_cost = max(blocks / 5, 1) ** 0.7  # it rises with many blocks
        self._latest: tuple[bytes, dict[tuple, Case | None]] = b"", {}

    @property
    def has_scenarios(self) -> bool:
        """Whether there is any scenario but the nominal one."""
        return any(loop.scenarios.are_many for loop in self.loops.values())

    def release_memory(self) -> None:
        self._latest = b"", {}
        for loop in self.loops.values():
            loop.release_memory()

    def case(self, point: Point, loop: int, scenario: Scenario) -> Case | None:
        """None where the loop is seen to be unstable, or has no multipliers."""
        if _key(point) != self._latest[0]:
            self._latest = _key(point), {}
        known, key = self._latest[1], (loop, scenario.key)
        if key not in known:
            self.work += self.evaluation_cost / self.steps / (4 if known else 1)
            K = self.parameters.gain(point.K)
            try:
                known[key] = self.loops[loop].case(K, point.multipliers, scenario)
            except np.linalg.LinAlgError:
                known[key] = None
        return known[key]

    def remember(self, point: Point, value: Value) -> None:
        """Keep the cases of a value that was found earlier, as the latest."""
        self._latest = _key(point), {term.case.key: term.case for term in value.detail.terms}

    def abscissa(self, P: Array, active: Array) -> float:
        """The largest growth of a mode in any known scenario, in the main loop's time unit."""
        K, pattern = self.parameters.gain(P), self.parameters.pattern(active)
        rates = (each.abscissa(K, pattern) * each.loop.units.rate for each in self.loops.values())
        return max(rates) / self.main.loop.units.rate

    def value(self, point: Point, sharpness: float = SHARPNESS) -> Value | None:
        """The smoothed cost over the watched scenarios, with a `Breakdown` as its detail.

        Its gradient is in K's entries, row by row, and then in the multipliers' variables.
        """
        goals = self.combination.goals
        evaluated: list[list[tuple[Case, Evaluation]]] = [[] for _ in goals]
        for loop, scenario, samples in point.watched:
            case = self.case(point, loop, scenario)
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
        in_K = np.zeros(self.main.scenarios.shape)
        in_variables = np.zeros(point.multipliers.shape)
        for goal, case, found, slope in terms:
            if slope:
                lifted, own = case.slopes(goal, found)
                in_K += slope * self.loops[case.loop].scenarios.to_gain(lifted, case.scenario)
                if own.size:
                    in_variables[goal] += slope * own
        return np.append(self.parameters.gradient(point.K, in_K), in_variables)

    def curvature(self, point: Point, value: Value) -> Hessian:
        parts = _curvatures(value.detail) or [DiagonalHessian(np.ones(self.main.scenarios.shape))]
        return self.parameters.hessian(point.K, Curvature(parts))

    def figures(self, costs: Array) -> tuple[float, ...]:
        pairs = zip(costs, self.combination.goals, strict=True)
        return tuple(float(cost ** (1 / goal.power)) for cost, goal in pairs)


def _key(point: Point) -> bytes:
    return point.K.tobytes() + point.multipliers.tobytes()


def _curvatures(breakdown: Breakdown, scenarios: int = 3) -> list[Hessian]:
    """The terms of a model of the Hessian in K, from each goal's few chief scenarios.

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
    return parts
