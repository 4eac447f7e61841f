"""The least of the cost plus a charge for each group."""

from __future__ import annotations

from dataclasses import replace

from ..._results.design import SparseDesign
from ..fitting.case import Point
from ..patterns.exchange import grow, improve
from ..patterns.prune import prune, pruning_path
from .budget import best_within, certified
from .run import Run
from .start import start

_PACE = 0.1  # the share of the groups that each step removes
_LAST_MOVES = 10  # in each direction, of one group in a hundred


def at_price(run: Run, lambda2: float) -> SparseDesign:
    problem, search = run.problem, run.search
    charge = lambda2 / problem.cost_unit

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
    design = certified(run, best_within(run, best, size), size)
    message = f"chose {design.nnz} {problem.structure.unit} at lambda2={lambda2:g}"
    return replace(design, message=message + problem.remark)
