"""Fitting again for as long as a worse scenario turns up."""

from __future__ import annotations

from ..fitting.case import Point
from ..fitting.worst import challenged
from ..patterns.refit import polish_within_limits
from ..patterns.search import Search
from .stabilise import stabilise

ROUNDS = 8  # of adding the worst plant found to the scenarios, and refitting


def stable_in_worst_case(search: Search, point: Point) -> Point | None:
    """The point after a thorough look for worse scenarios, stabilised again while it fails there.

    It is the very same point if nothing worse was found.
    """
    for _ in range(ROUNDS):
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
    for _ in range(ROUNDS):
        point = polish_within_limits(search, point)
        judged = stable_in_worst_case(search, point)
        if judged is None or judged is point:
            return point
        point = judged
    return polish_within_limits(search, point)
