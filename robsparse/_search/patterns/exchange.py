"""Step 4: better patterns within a budget, by swaps and by short detours around the budget."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fitting.case import Point
from ..fitting.fit import Accuracy
from .prune import prune
from .quadratic_model import QuadraticModel
from .refit import SINGLE_MOVE, fit_proposal, refit
from .search import MODELLING, ROUNDING, Search


@dataclass(frozen=True)
class _Exchanging:
    """How long exchanges are sought, and which are tried."""

    patience: int = 400  # evaluations, for up to 20 states at unit effort
    least_patience: int = 15  # about one swap, or one detour
    worthwhile: float = 2e-4  # the least relative gain for which a pattern changes
    single_swaps: int = 8  # per unit of effort
    worst_forecast: float = 0.2  # the relative rise at which a swap is still tried
    detours: tuple[int, ...] = (1, -1, 3, -3, 8, -8)  # groups away from the budget
    fine_grain: float = 5e-5  # the cost per group below which forecasts are trusted
    accuracy: Accuracy = Accuracy(15, 3e-4)  # of the fit after a swap


_SETTINGS = _Exchanging()


def improve(search: Search, point: Point, share: float = 1.0, budget: float = 0.0) -> Point:
    """Look for a better pattern of this size or within `budget`, with a share of the effort."""
    objective = search.objective
    if search.is_exact(point) or not (search.structure.allowed & ~point.active).any():
        return point
    budget = max(budget, search.size(point))
    point = refit(search, point, 1, Accuracy(3 if objective.is_large else 20, 1e-4))
    point = _filled(search, point, budget)
    patience = _SETTINGS.patience * min(1.0, 20 / search.states) ** 1.7
    deadline = objective.work + search.effort * share * max(patience, _SETTINGS.least_patience)
    tried = {point.active.tobytes()}
    while objective.work < deadline:
        better = _swap(search, point, tried, deadline)
        better = better or _detour(search, point, budget, deadline)
        if better is None:
            break
        point = better
        search.report(point)
    return point


def grow(search: Search, point: Point, amount: float) -> Point | None:
    """Add groups, up to this size."""
    if amount < search.structure.least_step * (1 - ROUNDING):
        return None
    model = search.model(point, with_idle=True)
    model.greedy(amount, on=False)
    if (model.optimum()[1] == point.active).all():
        return None
    return fit_proposal(search, point, model, SINGLE_MOVE)


def _filled(search: Search, point: Point, budget: float) -> Point:
    """With cheap groups in the room that a dear one has left."""
    if search.structure.prices is None:
        return point
    grown = grow(search, point, budget - search.size(point))
    return grown if grown and grown.cost < point.cost else point


def _trusts_forecasts(search: Search, point: Point) -> bool:
    """Whether to spare the long shots, where models are costly and each group matters little."""
    is_costly = search.states >= MODELLING.costly_states * max(search.effort, 1)
    is_fine = point.cost < _SETTINGS.fine_grain * search.structure.count(point.active)
    return search.objective.is_large or (is_costly and is_fine)


def _swap(search: Search, point: Point, tried: set[bytes], deadline: float) -> Point | None:
    """The first exchange that pays, among the patterns not yet `tried`."""
    if search.structure.prices is not None:  # groups of unequal price trade places by detours
        return None
    model, gain = search.model(point, with_idle=True), 1 - _SETTINGS.worthwhile
    smoothed = search.expansion(point)[0].f
    for trial in _exchanges(search, point, model):
        if search.objective.work >= deadline:
            break
        pattern = trial.optimum()[1].tobytes()
        if pattern in tried:
            continue
        tried.add(pattern)
        swapped = fit_proposal(search, point, trial, _SETTINGS.accuracy, gain * smoothed)
        if swapped and swapped.cost < gain * point.cost:
            return swapped
    return None


def _exchanges(search: Search, point: Point, model: QuadraticModel) -> Iterator[QuadraticModel]:
    """A chain of swaps that the model favours, shorter chains, and then single swaps."""
    count = round(_SETTINGS.single_swaps * search.effort) + 1
    trusts = _trusts_forecasts(search, point)
    worst = point.cost * (-_SETTINGS.worthwhile if trusts else _SETTINGS.worst_forecast)
    if not search.objective.main.has_reference:  # far from a reference, forecasts only rank
        worst = np.inf
    chain: list[int] = []
    trial, longest = model.copy(), search.states if search.objective.is_large else 100
    while len(chain) < longest:
        best = trial.swaps(1)
        if not best or best[0][0] >= -1e-5 * point.cost:
            break
        for group in best[0][1:]:
            chain.append(group)
            trial.switch(group)
    length = len(chain) // 2
    while length > 1:
        yield model.switched(chain[: 2 * length])
        length //= 3
    for change, out, into in model.swaps(count):
        if change < worst:
            yield model.switched([out, into])


def _detour(search: Search, point: Point, budget: float, deadline: float) -> Point | None:
    """Leave the budget by a few groups, in either direction, and come back."""
    if _trusts_forecasts(search, point):
        return None
    structure, size = search.structure, search.size(point)
    step, home = 1.0, size
    if structure.prices is not None:
        step, home = structure.prices[structure.groups_in(structure.allowed)].mean(), budget
    for groups in _SETTINGS.detours:
        if search.objective.work + _SETTINGS.least_patience * abs(groups) ** 0.5 >= deadline:
            break
        away = _resized(search, point, max(size + groups * step, 0))
        back = away and _resized(search, away, home)
        if back and (back.active != point.active).any():
            back = refit(search, back, rounds=1)
            if back.cost < point.cost * (1 - _SETTINGS.worthwhile):
                return back
    return None


def _resized(search: Search, point: Point, target: float) -> Point | None:
    moved: Point | None = point
    while moved and not search.fits(moved, target):
        gap = search.size(moved) - target
        moved = prune(search, moved, gap / 2, gap)
    if search.structure.prices is not None:
        return moved and _filled(search, moved, target)
    while moved and search.size(moved) < target:
        moved = grow(search, moved, max((target - search.size(moved)) // 2, 1))
    return moved
