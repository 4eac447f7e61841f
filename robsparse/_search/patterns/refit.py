"""Step 2: fitting a pattern's entries, roughly to compare patterns and finely at the end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..fitting.case import SHARPNESS, Point, Watch
from ..fitting.fit import Accuracy, fit
from ..fitting.worst import reevaluate
from .quadratic_model import QuadraticModel
from .search import Search

SINGLE_MOVE = Accuracy(10, 1e-3)  # after one group has left or joined
_REFIT, _SMOOTH_POLISH = Accuracy(20, 1e-4), Accuracy(40, 1e-7)


@dataclass(frozen=True)
class _Polish:
    """The last fit, for a cost that is a maximum over frequencies or scenarios."""

    sharpening: tuple[int, ...] = (2, 8, 32, 128)  # factors on the order of that maximum
    accuracy: Accuracy = Accuracy(30, 1e-5)  # of each stage
    repeats: int = 0  # of a stage that still moves the cost by 3 %, in all


_LONG_FITS = _Polish((4, 64), Accuracy(20, 3e-5))
_LARGE_PLANT = _Polish((4, 32), Accuracy(10, 1e-5), repeats=8)


def fit_proposal(
    search: Search, point: Point, model: QuadraticModel, accuracy: Accuracy, to_beat: float = np.inf
) -> Point | None:
    """Fit the pattern that a model has switched to; None if that fails, or misses `to_beat`."""
    K, active = model.optimum()
    if not (point.active & ~active).any():  # nothing left the pattern, so the old gain is safe
        K = point.K
    start, inverse = replace(point, K=K, active=active), model.inverse()
    fitted = fit(search.objective, search.structure, start, inverse, accuracy, to_beat=to_beat)
    if fitted is None or fitted.cost >= to_beat:
        return None
    judged = reevaluate(search.objective, fitted)
    if judged:
        search.keep_preconditioner(judged, inverse)
    return judged


def refit(search: Search, point: Point, rounds: int = 3, accuracy: Accuracy = _REFIT) -> Point:
    """Fit the point's own pattern, with a fresh model and fresh samples for each round."""
    objective, best = search.objective, point
    for _ in range(rounds):
        fitted = fit(objective, search.structure, point, search.preconditioner(point), accuracy)
        fitted = fitted and reevaluate(objective, fitted)
        if fitted is None:
            break
        best = min(best, fitted, key=lambda each: each.cost)
        if abs(fitted.cost - point.cost) <= max(10 * accuracy.tol, 1e-3) * point.cost:
            break
        point = fitted
    return best


def polish(search: Search, point: Point) -> Point:
    """The last fit, in which each maximum sharpens and its samples accumulate."""
    objective = search.objective
    goals = objective.combination.goals
    has_maximum = any(goal.is_smoothed or len(goal.loops) > 1 for goal in goals)
    if not (has_maximum or objective.has_scenarios):
        return refit(search, point, accuracy=_SMOOTH_POLISH)
    settings = _Polish() if objective.steps == 1 else _LONG_FITS
    if objective.is_large:
        settings = _LARGE_PLANT
    best = point = reevaluate(objective, point, every_failure=True) or point
    watched, inverse = point.watched, search.preconditioner(point)
    stages, repeats = list(settings.sharpening), settings.repeats
    while stages:
        start, sharpness = replace(point, watched=watched), SHARPNESS * stages[0]
        fitted = fit(
            objective, search.structure, start, inverse, settings.accuracy, sharpness=sharpness
        )
        judged = fitted and reevaluate(objective, fitted, every_failure=True)
        if fitted is None or judged is None:
            break
        watched = _merged(watched, judged.watched)
        if repeats and np.ptp([point.cost, fitted.cost, judged.cost]) > 0.03 * point.cost:
            repeats -= 1
        else:
            del stages[0]
        point, best = judged, min(best, judged, key=lambda each: each.cost)
    return best


def _merged(old: Sequence[Watch], new: Sequence[Watch], best: int = 4) -> tuple[Watch, ...]:
    """The old watches, with the scenarios and the few best samples of the new ones."""
    merged = {watch.key: watch for watch in old}
    for watch in new:
        known = merged[watch.key].samples if watch.key in merged else {}
        added = {k: np.union1d(known.get(k, own), own[:best]) for k, own in watch.samples.items()}
        merged[watch.key] = watch._replace(samples={**known, **added})
    return tuple(merged.values())


def polish_within_limits(search: Search, point: Point, rounds: int = 8) -> Point:
    """Polish, and adjust the penalties until the gain settles just inside its constraints."""
    objective, given = search.objective, search.objective.combination
    point = polish(search, point)
    try:
        for _ in range(rounds):
            adjusted = objective.combination.adjusted(point.figures)
            if adjusted is None:
                break
            objective.combination = adjusted
            point = polish(search, reevaluate(objective, point) or point)
    finally:
        objective.combination = given
    costs = [x**goal.power for x, goal in zip(point.figures, given.goals, strict=True)]
    return replace(point, cost=given(costs)[0]) if given.constraints else point
