"""Step 1: the best gain that uses every allowed entry, and holds in the worst scenarios."""

from __future__ import annotations

from ..fitting.case import Point
from ..fitting.fit import Accuracy, first_point
from ..fitting.worst import challenged
from ..patterns.refit import polish_within_limits, refit
from ..patterns.search import Search
from .infeasibility import no_start, refuse_fixed_modes
from .run import Run
from .stabilise import stabilise

_ROUNDS = 8  # of adding the worst plant found to the scenarios, and refitting


def start(run: Run, search: Search, *, passing: bool = False) -> Point:
    """From the first guess. On a large plant, a point that is only `passing` is not fitted."""
    problem, allowed = run.problem, run.problem.structure.allowed
    point = first_point(search.objective, problem.structure.clip(problem.first_guess), allowed)
    if point is None:
        refuse_fixed_modes(problem.loop, problem.structure)
        point = stabilise(search, problem.first_guess, allowed, swaps=False)
        point = point or stabilise(search, 0 * problem.first_guess, allowed, swaps=False)
    point = point and stable_in_worst_case(search, point)
    if point is None:
        raise no_start(problem.loop, problem.structure)
    if not (problem.is_large and passing):
        point = refit(search, point, 1 if problem.is_large else 4, Accuracy(20, 1e-3))
    run.record(point)
    return point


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
