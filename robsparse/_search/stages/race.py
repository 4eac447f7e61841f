"""Step 1 where no reference says where to begin: several guesses compete."""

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
from ..patterns.refit import refit
from ..patterns.search import Search
from .infeasibility import conflict
from .robust import ROUNDS, stable_in_worst_case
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


def best_start(run: Run, search: Search) -> Point:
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
        raise conflict(run.nearest(nearest, "it came nearest to the limits"))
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
    for _ in range(ROUNDS):
        fitted = refit(search, point, how.fits, how.accuracy)
        judged = challenged(search.objective, fitted, thorough=True)
        earlier = None if judged else reevaluate(search.objective, point)
        if earlier is None:
            break
        point = earlier
    return judged or stable_in_worst_case(search, fitted)


def _is_decided(search: Search, points: Sequence[Point]) -> bool:
    """Whether the best point is good enough, or several others have confirmed it."""
    least = min(point.cost for point in points)
    if search.objective.combination.is_enough(least):
        return True
    return sum(point.cost <= 1.001 * least for point in points) >= _RACING.agreeing
