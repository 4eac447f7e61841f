"""Finding where each goal is at its worst for a gain: among the known scenarios, and beyond."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._numerics.support.arrays import Array
from ..costs.goal import NO_SAMPLES
from ..scenarios.challenge import Measured, add_worse_scenarios
from ..scenarios.pool import Scenario
from .case import Case, Point, Watch
from .objective import Objective


@dataclass(frozen=True)
class _Watching:
    """How many scenarios a fit evaluates. It may worsen one that it does not watch."""

    most: int = 4  # for the first goal; for each other, half as many but at least 3
    most_with_failures: int = 12
    rival: float = 0.5  # the least share of the worst cost that earns a place
    failures: int = 16  # lost links tried in a comparison; the others are left to the last


_WATCHING = _Watching()


def reevaluate(objective: Objective, point: Point, *, every_failure: bool = False) -> Point | None:
    """The point with its worst cases found again and its cost unsmoothed, fit to be compared.

    None if it fails in a known scenario.
    """
    cases = _cases(objective, point, every_failure)
    if cases is None:
        return None
    any_lost = any(case.scenario.lost >= 0 for case in cases)
    most = _WATCHING.most_with_failures if any_lost else _WATCHING.most
    costs: list[float] = []
    watched: dict[Case, dict[int, Array]] = {}
    for k, goal in enumerate(objective.combination.goals):
        own = cases if goal.is_robust else [c for c in cases if c.scenario.is_nominal][:1]
        surveys = [(*case.survey(k, point.samples(case.scenario, k)), case) for case in own]
        surveys.sort(key=lambda survey: -survey[0])
        costs.append(surveys[0][0])
        for cost, samples, case in surveys[: max(most // 2, 3) if k else most]:
            if cost >= _WATCHING.rival * costs[k]:
                watched.setdefault(case, {0: NO_SAMPLES})[k] = samples
    cost = objective.combination(costs)[0]
    if not np.isfinite(cost):
        return None
    multipliers = np.array([m.variables for m in cases[0].multipliers[: objective.robust_goals]])
    watches = tuple(Watch(case.scenario, samples) for case, samples in watched.items())
    figures = objective.figures(np.array(costs))
    return Point(point.K, point.active, multipliers, watches, cost, figures)


def _first_cost(case: Case | None) -> float:
    return case.survey(0)[0] if case else np.inf


def _cases(objective: Objective, point: Point, every_failure: bool) -> list[Case] | None:
    """Every known scenario, and the worst of them with each link lost; worst first."""
    pool = objective.scenarios.pool
    cases = [objective.case(point, scenario) for scenario in pool]
    worst = max(cases, key=_first_cost)
    if worst is None or _first_cost(worst) == np.inf:
        return None
    links = objective.scenarios.links
    failures = links.failures(point.active & (point.K != 0)) if links else []
    if every_failure and failures:
        tried = [replace(scenario, lost=link) for scenario in pool for link in failures]
        cases += [objective.case(point, scenario) for scenario in tried]
        critical = max(tried, key=lambda scenario: _first_cost(objective.case(point, scenario)))
        objective.scenarios.critical.add(critical.lost)
    elif failures:
        likely = _likely_failures(objective, worst, failures)
        cases += [objective.case(point, replace(worst.scenario, lost=link)) for link in likely]
    if max(map(_first_cost, cases)) == np.inf:
        return None
    return sorted(filter(None, cases), key=_first_cost, reverse=True)


def _likely_failures(objective: Objective, case: Case, failures: list[int]) -> list[int]:
    """The links whose loss the curvature fears most, and those known to be critical."""
    found, links = case.evaluate(0), objective.scenarios.links
    if len(failures) <= _WATCHING.failures or not (found and found.curvature and links):
        return failures
    by_entry = found.curvature(1.0).diagonal() * case.closed.K**2
    by_link = np.bincount(links.labels.ravel() + 1, by_entry.ravel(), max(failures) + 2)[1:]
    likely = sorted(failures, key=lambda link: -by_link[link])[: _WATCHING.failures]
    return [link for link in failures if link in {*likely, *objective.scenarios.critical}]


def challenged(objective: Objective, point: Point, *, thorough: bool = False) -> Point | None:
    """The point, judged again if a worse scenario turns up; None if it fails there."""
    measures = [partial(_measured, objective, point, k) for k in range(objective.robust_goals)]
    lost = point.watched[0].scenario.lost if point.watched else -1
    grew = add_worse_scenarios(objective.scenarios, point.K, measures, lost, thorough=thorough)
    if grew:
        return reevaluate(objective, point, every_failure=thorough)
    if not (thorough and objective.scenarios.links):
        return point
    judged = reevaluate(objective, point, every_failure=True)
    return point if judged and judged.cost <= 1.001 * point.cost else judged


def _measured(objective: Objective, point: Point, k: int, scenario: Scenario) -> Measured | None:
    case = objective.case(point, scenario)
    if case is None or _first_cost(case) == np.inf:
        return None
    cost, samples = case.survey(k, point.samples(scenario, k))

    def gradient() -> Array | None:
        found = case.evaluate(k, samples[:1])
        return case.slopes(k, found)[0] if found else None

    return Measured(cost ** (2 / objective.combination.goals[k].power), gradient)
