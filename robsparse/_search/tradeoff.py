"""Designs for many budgets in one pass."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.goals.specifications import as_goals, is_minimised
from .._models.plants.memory import MAX_MEMORY
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.support.arrays import as_array
from .._numerics.support.errors import ConvergenceWarning, InfeasibleError, warn
from .._numerics.support.runtime import progress_bar
from .._numerics.support.workers import working
from .._results.front import Tradeoff
from .._results.history import Callback, History, Stopped
from .imitation import imitation_problem
from .problem import Problem
from .stages.front import Front
from .stages.run import Run, stop_message
from .tuning import tuning_problem

_DEFAULT_BUDGETS = 14


def tradeoff(
    sys: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    nnz: Any = None,
    lambda1: float | None = None,
    mask: Any = None,
    bounds: Any = None,
    groups: Any = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    effort: float = 1.0,
    integral_action: Any = None,
    tol: float = 0.02,
    max_control: float | None = None,
    price: Any = None,
    max_price: Any = None,
    delay: Any = None,
    survive: Any = False,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
    goals: Any = None,
) -> Tradeoff:
    """Design for many budgets, each one starting from the design before it.

    Parameters
    ----------
    sys, K_ref, unc, sign, feedback, controls, measurements, integral_action, tol, delay, survive
        As in `certify`.
    nnz : sequence of int, optional
        The budgets, in any order. By default up to 14, falling geometrically from a dense gain
        until the search is stuck or `r2_bound` has grown by more than 1.
    max_price : sequence of float, optional
        Budgets of price, in place of `nnz`.
    lambda1, mask, bounds, groups, callback, progress, effort, max_control, price
        As in `sparsify`.
    n_jobs, max_memory
        As in `certify`. Each design is proved while the next is sought.
    goals : goal or list of goals, optional
        As in `tune`. Those with limits hold beside the deviation. One without a limit takes the
        deviation's place: `K_ref` is then only a first guess, and each design a `TunedDesign`.

    Returns
    -------
    Tradeoff
        After Ctrl-C, the designs that were finished.

    Raises
    ------
    InfeasibleError
        If a given budget cannot be met. Its ``nearest`` is the `Tradeoff` of those that were.

    Examples
    --------
    >>> sys = rs.swing_model(rs.ieee39())
    >>> K_lqr, _, _ = ct.lqr(sys, np.eye(20), 10 * np.eye(10))
    >>> front = rs.tradeoff(sys, K_lqr, nnz=[5, 20, 10], lambda1=0)
    >>> [design.nnz for design in front]
    [5, 20, 10]
    """
    given = dict(locals())
    if nnz is not None and max_price is not None:
        raise ValueError("nnz and max_price are different kinds of budget; give one")
    listed = max_price if nnz is None else nnz
    with working(n_jobs), progress_bar(progress, "tradeoff", "step") as bar:
        problem = _problem(given)
        budgets = _default_budgets(problem) if listed is None else _budgets(listed, problem)
        front = Front(Run(problem, History(callback, bar)))
        try:
            front.trace(sorted(set(budgets), reverse=True), open_ended=listed is None)
            result = front.result(
                list(front.designs) if listed is None else budgets, converged=True
            )
        except InfeasibleError as error:
            front.collect(strict=False)
            if front.designs:
                error.nearest = front.result(budgets, converged=False)
                error.args = (f"{error}. Its .nearest holds the budgets that were met",)
            raise
        except (KeyboardInterrupt, Stopped) as stop:
            front.collect(waiting=isinstance(stop, Stopped), strict=False)
            if not front.designs:
                design = front.run.sparsest_so_far(stop_message(stop))
                if design is None:
                    raise
                budgets = [problem.structure.size(design.K != 0)]
                front.designs[budgets[0]] = design
            if isinstance(stop, KeyboardInterrupt):
                warn(f"tradeoff was {stop_message(stop)}", ConvergenceWarning)
            result = front.result(budgets, converged=False)
        if result._roll_off_advice:
            warn("; ".join(result._roll_off_advice))
        return result


def _problem(given: dict[str, Any]) -> Problem:
    if given["goals"] is None or not any(map(is_minimised, as_goals(given["goals"]))):
        return imitation_problem(given)
    for name in ("lambda1", "max_control"):
        if given[name] is not None:
            raise ValueError(f"{name} refers to the deviation, which a goal replaces; leave it out")
    return tuning_problem(
        given | {"controller": given["K_ref"], "order": None, "ties": None, "seed": 0}
    )


def _default_budgets(problem: Problem) -> list[float]:
    structure, step = problem.structure, problem.structure.least_step
    most, least = structure.size(structure.allowed), structure.size(structure.forced)
    spaced = np.geomspace(max(most, step), max(least, step), _DEFAULT_BUDGETS)
    if structure.prices is None:
        spaced = spaced.round().astype(int)
    return sorted(set(spaced.tolist()), reverse=True)


def _budgets(listed: Any, problem: Problem) -> list[float]:
    name = problem.budget_words[0]
    budgets = as_array(sorted(listed) if isinstance(listed, set) else listed, name)
    if not budgets.size:
        raise ValueError(f"{name} is empty; pass at least one budget, or None")
    return [problem.budget(budget) for budget in budgets.ravel()]
