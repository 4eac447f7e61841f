"""Finding where each goal is at its worst for a gain: among the known scenarios, and beyond."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._analysis.worst.search import Scenario
from ..._numerics.support.arrays import Array
from ..costs.goal import NO_SAMPLES
from ..scenarios.challenge import Measured, add_worse_scenarios
from ..scenarios.pool import Scenarios
from .case import Case, Point, Watch
from .judged_loop import JudgedLoop
from .objective import Objective


@dataclass(frozen=True)
class _Watching:
    """How many scenarios a fit evaluates. It may worsen one that it does not watch."""

    most: int = 4  # for the first goal; for each other, half as many but at least 3
    most_with_failures: int = 12
    rival: float = 0.5  # the least share of the worst cost that earns a place
    most_specified: int = 8  # for a goal of the user's, whose long fits must see all that matters
    failures: int = 16  # lost links tried in a comparison; the others are left to the last


_WATCHING = _Watching()


def reevaluate(objective: Objective, point: Point, *, every_failure: bool = False) -> Point | None:
    """The point with its worst cases found again and its cost unsmoothed, fit to be compared.

    None if it fails in a known scenario.
    """
    cases: list[Case] = []
    for loop in objective.loops.values():
        found = _cases(objective, loop, point, every_failure)
        if found is None:
            return None
        cases += found
    any_lost = any(case.scenario.lost >= 0 for case in cases)
    costs: list[float] = []
    watched: dict[Case, dict[int, Array]] = {}
    for k, goal in enumerate(objective.combination.goals):
        own = [case for case in cases if case.loop in goal.loops]
        if not goal.is_robust:
            own = [case for case in own if case.scenario.is_nominal][:1]
        surveys = [(*case.survey(k, point.samples(case, k)), case) for case in own]
        surveys.sort(key=lambda survey: -survey[0])
        costs.append(surveys[0][0])
        most = _WATCHING.most_with_failures if any_lost else _WATCHING.most
        # A fit would lean on any link whose loss it does not watch.
        least_cost = 0 if any_lost else _WATCHING.rival * costs[k]
        if not goal.needs_reference:
            most, least_cost = max(most, _WATCHING.most_specified, len(goal.loops)), 0
        elif k:
            most = max(most // 2, 3)
        for cost, samples, case in surveys[:most]:
            if cost >= least_cost:
                watched.setdefault(case, {case.first_goal: NO_SAMPLES})[k] = samples
    cost = objective.combination(costs)[0]
    if not np.isfinite(cost):
        return None
    multipliers = point.multipliers
    if objective.lemma_goals:
        rows = range(objective.lemma_goals)
        multipliers = np.array([cases[0].multipliers[k].variables for k in rows])
    watches = tuple(Watch(case.loop, case.scenario, samples) for case, samples in watched.items())
    figures = objective.figures(np.array(costs))
    return Point(point.K, point.active, multipliers, watches, cost, figures)


def _first_cost(point: Point, case: Case | None) -> float:
    if case is None:
        return np.inf
    return case.survey(case.first_goal, point.samples(case, case.first_goal))[0]


def _cases(
    objective: Objective, loop: JudgedLoop, point: Point, every_failure: bool
) -> list[Case] | None:
    """Every known scenario of a loop, and the worst of them with each link lost; worst first."""
    case_for, cost = partial(objective.case, point, loop.index), partial(_first_cost, point)
    links = loop.scenarios.links
    pool = loop.scenarios.distinct(objective.parameters.pattern(point.active))
    cases = [case_for(scenario) for scenario in pool]
    worst = max(cases, key=cost)
    if worst is None or cost(worst) == np.inf:
        return None
    failures = links.failures(worst.closed.K != 0) if links else []
    if every_failure and failures:
        tried = [replace(scenario, lost=link) for scenario in pool for link in failures]
        cases += map(case_for, tried)
        critical = max(tried, key=lambda scenario: cost(case_for(scenario)))
        loop.scenarios.critical.add(critical.lost)
    elif failures:
        likely = _likely_failures(loop.scenarios, worst, failures)
        cases += [case_for(replace(worst.scenario, lost=link)) for link in likely]
    if max(map(cost, cases)) == np.inf:
        return None
    return sorted(filter(None, cases), key=cost, reverse=True)


def _likely_failures(scenarios: Scenarios, case: Case, failures: list[int]) -> list[int]:
    """The links whose loss the curvature fears most, and those known to be critical."""
    found, links = case.evaluate(case.first_goal), scenarios.links
    if len(failures) <= _WATCHING.failures or not (found and found.curvature and links):
        return failures
    by_entry = found.curvature(1.0).diagonal() * case.closed.K**2
    by_link = np.bincount(links.labels.ravel() + 1, by_entry.ravel(), max(failures) + 2)[1:]
    likely = sorted(failures, key=lambda link: -by_link[link])[: _WATCHING.failures]
    return [link for link in failures if link in {*likely, *scenarios.critical}]


def challenged(objective: Objective, point: Point, *, thorough: bool = False) -> Point | None:
    """The point, judged again if a worse scenario turns up; None if it fails there."""
    grew = False
    for loop in objective.loops.values():
        robust = [k for k, goal in loop.goals.items() if goal.is_robust]
        measures = [partial(_measured, objective, loop.index, point, k) for k in robust]
        own = (watch.scenario.lost for watch in point.watched if watch.loop == loop.index)
        K, lost = objective.parameters.gain(point.K), next(own, -1)
        grew |= add_worse_scenarios(loop.scenarios, K, measures, lost, thorough=thorough)
    if grew:
        return reevaluate(objective, point, every_failure=thorough)
    if not (thorough and objective.main.scenarios.links):
        return point
    judged = reevaluate(objective, point, every_failure=True)
    return point if judged and judged.cost <= 1.001 * point.cost else judged


def _measured(
    objective: Objective, loop: int, point: Point, k: int, scenario: Scenario
) -> Measured | None:
    case = objective.case(point, loop, scenario)
    if case is None or _first_cost(point, case) == np.inf:
        return None
    cost, samples = case.survey(k, point.samples(case, k))

    def gradient() -> Array | None:
        found = case.evaluate(k, samples[:1])
        return case.slopes(k, found)[0] if found else None

    return Measured(cost ** (2 / objective.combination.goals[k].power), gradient)
