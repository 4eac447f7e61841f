"""Step 1: the best gain that uses every allowed entry, and holds in the worst scenarios."""

from __future__ import annotations

import numpy as np

from ..fitting.case import Point
from ..fitting.fit import Accuracy, first_point, fit
from ..fitting.worst import reevaluate
from ..patterns.refit import refit
from ..patterns.search import Search
from .race import best_start
from .robust import stable_in_worst_case
from .run import Run
from .stabilise import stabilise


def start(run: Run, search: Search, *, passing: bool = False) -> Point:
    """From the first guess. On a large plant, a point that is only `passing` is not fitted."""
    problem, allowed = run.problem, run.problem.structure.allowed
    point = first_point(search.objective, problem.structure.clip(problem.first_guess), allowed)
    if point is None:
        problem.refuse_fixed_modes()
    if problem.other_guesses:
        return best_start(run, search)
    point = point or stabilise(search, problem.first_guess, allowed, swaps=False)
    point = point or stabilise(search, 0 * problem.first_guess, allowed, swaps=False)
    point = point and stable_in_worst_case(search, point)
    if point is None:
        raise problem.no_start()
    if not (problem.is_large and passing):
        point = refit(search, point, 1 if problem.is_large else 4, Accuracy(20, 1e-3))
    elif search.objective.main.lower_bound:  # the multipliers alone, by which groups are ranked
        tuned = fit(search.objective, problem.structure, point, np.zeros_like, Accuracy(3, 1e-3))
        point = (tuned and reevaluate(search.objective, tuned)) or point
    run.record(point)
    return point
