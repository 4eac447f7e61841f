"""Step 1: the best gain that uses every allowed entry, and holds in the worst scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.support.arrays import Array
from ..costs.moderation import Moderation
from ..fitting.case import Point
from ..fitting.combination import Largest
from ..fitting.fit import Accuracy, first_point
from ..fitting.worst import challenged, reevaluate
from ..patterns.refit import polish_within_limits, refit
from ..patterns.search import Search
from .infeasibility import conflict
from .run import Run
from .stabilise import stabilise


@dataclass(frozen=True)
class _Round:
    """So many `leaders` are fitted up to `fits` times, each with a fresh curvature."""

    leaders: int
    fits: int
    accuracy: Accuracy


@dataclass(frozen=True)
class _Racing:
    """How several guesses compete."""

    work: float = 200  # after which no further guess is tried, for up to 15 states at unit effort
    first: _Round = _Round(0, 3, Accuracy(3, 1e-3))  # for every guess
    later: tuple[_Round, ...] = (_Round(3, 2, Accuracy(10, 3e-4)), _Round(1, 2, Accuracy(50, 1e-4)))
    agreeing: int = 3  # guesses that end at the same cost, after which no other is tried
    excess: float = 1.02  # of a constraint, which its penalty could not remove


_RACING = _Racing()
_ROUNDS = 8  # of adding the worst plant found to the scenarios, and refitting


def start(run: Run, search: Search, *, passing: bool = False) -> Point:
    """From the first guess. On a large plant, a point that is only `passing` is not fitted."""
    problem, allowed = run.problem, run.problem.structure.allowed
    point = first_point(search.objective, problem.structure.clip(problem.first_guess), allowed)
    if point is None:
        problem.refuse_fixed_modes()
    if problem.other_guesses:
        return _best_start(run, search)
    point = point or stabilise(search, problem.first_guess, allowed, swaps=False)
    point = point or stabilise(search, 0 * problem.first_guess, allowed, swaps=False)
    point = point and stable_in_worst_case(search, point)
    if point is None:
        raise problem.no_start()
    if not (problem.is_large and passing):
        point = refit(search, point, 1 if problem.is_large else 4, Accuracy(20, 1e-3))
    run.record(point)
    return point


def _best_start(run: Run, search: Search) -> Point:
    """From all the guesses. If that misses the constraints, it seeks to meet them alone first."""
    problem, objective = run.problem, search.objective
    guesses = [problem.first_guess, *problem.other_guesses]
    best = _race(run, search, guesses)
    if not problem.constraints:
        return best
    is_within = (objective.combination.constrained(best.figures) <= _RACING.excess).all()
    if not is_within:
        nearest = _within_constraints(run, [best.K, *guesses])
        best = first_point(objective, nearest.K, nearest.active) or best
    # A penalty multiplies the cost, so a gain of zero would escape it where effort is minimised.
    objective.combination = replace(objective.combination, least_cost=best.cost)
    return (reevaluate(objective, best) or best) if is_within else _race(run, search, [best.K])


def _within_constraints(run: Run, guesses: Sequence[Array]) -> Point:
    constraints = run.problem.constraints
    moderation = Moderation(loops=constraints[0].loops[:1])
    objective = run.search_for(Largest(constraints, (), (moderation,), enough=0.95)).objective
    nearest = _race(run, Search(objective, run.search.structure, run.search.effort), guesses)
    if max(nearest.figures[:-1]) > 1:
        raise conflict(run.design(nearest, "it came nearest to the limits", hurried=True))
    return nearest


def _race(run: Run, search: Search, guesses: Sequence[Array]) -> Point:
    """Fit each guess briefly, and then ever fewer of the best for ever longer."""
    objective, allowed = search.objective, search.structure.allowed
    deadline = objective.work + search.effort * _RACING.work * min(1.0, 15 / search.states)
    least = np.inf

    def advanced(point: Point | None, how: _Round) -> list[Point]:
        nonlocal least
        point = point and _fitted_robustly(search, point, how)
        if point and point.cost < least:
            least = point.cost
            search.report(point)
        return [point] if point else []

    points: list[Point] = []
    for guess in guesses:
        stable = stabilise(search, guess, allowed, swaps=False)
        points += advanced(stable and stable_in_worst_case(search, stable), _RACING.first)
        if points and (_is_decided(search, points) or objective.work > deadline):
            break
    if not points:
        raise run.problem.no_start()
    for how in _RACING.later:
        points.sort(key=lambda point: point.cost)
        leaders = points[: 1 if _is_decided(search, points) else how.leaders]
        further = (advanced(reevaluate(objective, point), how) for point in leaders)
        points = [point for found in further for point in found] or leaders
    return min(points, key=lambda point: point.cost)


def _fitted_robustly(search: Search, point: Point, how: _Round) -> Point | None:
    """If the fitted gain fails in a new scenario, the fit starts again with that one known."""
    for _ in range(_ROUNDS):
        fitted = refit(search, point, how.fits, how.accuracy)
        judged = challenged(search.objective, fitted, thorough=True)
        earlier = None if judged else reevaluate(search.objective, point)
        if earlier is None:
            break
        point = earlier
    return judged or stable_in_worst_case(search, fitted)


def _is_decided(search: Search, points: Sequence[Point]) -> bool:
    """Whether the best point is good enough, or several others have confirmed it."""
    least, combination = min(point.cost for point in points), search.objective.combination
    if isinstance(combination, Largest) and least < 1.05 * combination.enough:
        return True
    return sum(point.cost <= 1.001 * least for point in points) >= _RACING.agreeing


def stable_in_worst_case(search: Search, point: Point) -> Point | None:
    """The point after a thorough look for worse scenarios, stabilised again while it fails there.

    It is the very same point if nothing worse was found.
    """
    for _ in range(_ROUNDS):
        judged = challenged(search.objective, point, thorough=True)
        if judged:
            return judged
        stabilised = stabilise(search, point.K, point.active, swaps=True)
        if stabilised is None:
            return None
        point = stabilised
    return None


def refit_until_robust(search: Search, point: Point) -> Point:
    """Polish a point, and again for as long as a worse scenario turns up."""
    for _ in range(_ROUNDS):
        point = polish_within_limits(search, point)
        judged = stable_in_worst_case(search, point)
        if judged is None or judged is point:
            return point
        point = judged
    return polish_within_limits(search, point)
