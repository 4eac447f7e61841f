"""The least of the cost plus a charge for each group."""

from __future__ import annotations

from ..._models.words import counted
from ..fitting.case import Point
from ..patterns.exchange import grow, improve
from ..patterns.prune import prune, pruning_path
from .budget import best_within, certified
from .run import Design, Run
from .start import start

_PACE = 0.1  # the share of the groups that each step removes
_LAST_MOVES = 10  # in each direction, of one group in a hundred


def at_price(run: Run, lambda2: float, cost_unit: float) -> Design:
    """`lambda2` is in the units of the user's cost, which is `cost_unit` times the search's."""
    problem, search = run.problem, run.search
    charge = lambda2 / cost_unit

    def total(point: Point) -> float:
        return point.cost + charge * search.size(point)

    best = start(run, search)
    for point in pruning_path(search, best, 0, _PACE):
        best = min(best, point, key=total)
        if point.cost > total(best):  # no sparser gain can win
            break

    best = improve(search, best)
    for move in (prune, grow):
        for _ in range(_LAST_MOVES):
            moved = move(search, best, max(search.size(best) // 100, problem.structure.least_step))
            moved = moved and improve(search, moved, share=0.2)
            if moved is None or total(moved) >= total(best):
                break
            best = moved
    size = search.size(best)
    point = best_within(run, best, size)
    message = f"chose {counted(problem.structure.count(point.active), problem.structure.unit)}"
    return certified(run, point, size, f"{message} at lambda2={lambda2:g}")
