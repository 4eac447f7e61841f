"""Step 3: dropping the groups that cost least once the others have made up for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fitting.case import Point
from ..fitting.fit import Accuracy, fit
from ..fitting.worst import challenged, reevaluate
from .quadratic_model import QuadraticModel
from .refit import SINGLE_MOVE, fit_proposal, refit
from .saliency import Saliency
from .search import Search


@dataclass(frozen=True)
class _Pruning:
    """How boldly groups are dropped in batches."""

    far_pace: float = 0.5  # the share that a step removes while the target is far
    near_pace: float = 0.25
    accuracy: Accuracy = Accuracy(6, 3e-3)  # of the fit after a batch
    far_rise: float = 1  # the forecast rise of a far batch, over the cost
    dampings: tuple[float, ...] = ()  # of the model, in turn, after each batch that fails
    unmodelled: tuple[float, ...] = ()  # shares of a negligible cost to drop with no model at all


_LARGE_PLANT = _Pruning(
    accuracy=Accuracy(3, 3e-3), far_rise=7, dampings=(1e-4, 1e-3, 1e-2), unmodelled=(0.3, 0.03)
)


def _settings(search: Search) -> _Pruning:
    return _LARGE_PLANT if search.objective.is_large else _Pruning()


def pruning_path(
    search: Search, point: Point, target: float, pace: float | None = None, setbacks: int = 6
) -> Iterator[Point]:
    """Ever sparser points, down to the size `target` or until pruning is stuck.

    Each step removes at most the share `pace`; by default, less as the target nears. A new
    scenario may undo a removal, but only so many `setbacks` are borne.
    """
    settings, is_first = _settings(search), pace is None
    while setbacks and not search.fits(point, target):
        size = search.size(point)
        near = 4 * target + 20 * size / len(search.structure.groups_in(point.active))
        pruned = None
        if is_first and settings.unmodelled and size > 2 * near:
            pruned = _without_trifles(search, point, size - near)
        if pruned is None:
            share = pace or (settings.far_pace if size > near else settings.near_pace)
            gap = size - target
            pruned = prune(search, point, min(share * size, gap), gap, far=size > near)
        if pruned is None:
            return
        is_first, judged = False, challenged(search.objective, pruned)
        if judged is None:
            earlier = reevaluate(search.objective, point)
            if earlier is None:
                return
            point, setbacks = earlier, setbacks - 1
            continue
        point = pruned if judged is pruned else refit(search, judged, rounds=1)
        search.report(point)
        yield point


def prune(
    search: Search, point: Point, most: float, needed: float = np.inf, *, far: bool = False
) -> Point | None:
    """Remove several groups, up to a size of `most`, or else one; None if every removal fails.

    A group's price counts only as far as it is `needed`.
    """
    settings, model = _settings(search), search.model(point)
    limit = max(point.cost, search.objective.combination.negligible)
    limit *= settings.far_rise if far else 1
    while most > search.structure.least_step:
        trial = model.copy()
        removed, rise = trial.greedy(most, on=True, limit=limit)
        if len(removed) < 2:
            break
        pruned = fit_proposal(search, point, trial, settings.accuracy)
        if pruned and _is_as_forecast(search, point, pruned, rise):
            return pruned
        most = model.prices[removed].mean() * (len(removed) // 3)
        stronger = [damping for damping in settings.dampings if damping > search.damping]
        if stronger:
            search.damping = stronger[0]
            model = search.model(point)
    return _without_one(search, point, model, needed)


def _is_as_forecast(search: Search, before: Point, after: Point, rise: float) -> bool:
    negligible = search.objective.combination.negligible
    return after.cost <= 1.05 * before.cost + 3 * rise + negligible / 100


def _without_one(
    search: Search, point: Point, model: QuadraticModel, needed: float, most: int = 40
) -> Point | None:
    """The best of about three removals, among the `most` that the model ranks first."""
    best, least, fits = None, np.inf, 0
    forecasts, worth = model.changes(on=True), np.minimum(model.prices, needed)
    for group in model.ranked(on=True, useful=needed)[:most]:
        cannot_win = forecasts[group] / worth[group] / 2 >= least
        if best and (fits >= 3 or cannot_win):
            break
        pruned = fit_proposal(search, point, model.switched([group]), SINGLE_MOVE)
        fits += bool(best or pruned)
        rate = (pruned.cost - point.cost) / worth[group] if pruned else np.inf
        if rate < least:
            best, least = pruned, rate
    return best


def _without_trifles(search: Search, point: Point, most: float) -> Point | None:
    """Without the many groups that hardly matter, even if no other entry makes up for them."""
    objective, settings = search.objective, _settings(search)
    ranked = Saliency(point, search.expansion(point)[1].diagonal(), search.structure)
    search.saliency = ranked
    for share in settings.unmodelled:
        are_cheap = ranked.lost <= share * objective.combination.negligible
        count = int(((ranked.saved <= most) & are_cheap).sum())
        if not count or ranked.saved[count - 1] < settings.far_pace * search.size(point):
            break
        start = ranked.without(count)
        pruned = fit(objective, search.structure, start, np.zeros_like, Accuracy(0, 0))
        pruned = pruned and reevaluate(objective, pruned)
        if pruned and _is_as_forecast(search, point, pruned, ranked.lost[count - 1]):
            return pruned
    return None
