"""The least cost within a budget of groups, or of their price: the method's steps in order."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._models.words import counted
from ..._numerics.support.errors import InfeasibleError
from ..costs.goal import Goal
from ..costs.specified import Specified
from ..fitting.case import Point
from ..fitting.combination import Combination
from ..patterns.exchange import improve
from ..patterns.prune import pruning_path
from ..patterns.refit import SINGLE_MOVE, fit_proposal, refit
from ..patterns.search import Search
from .infeasibility import conflict
from .robust import refit_until_robust, stable_in_worst_case
from .run import Design, Run
from .stabilise import stabilise
from .start import start


@dataclass(frozen=True)
class _Restarts:
    """The work spent on other basins. Shares are of the patience of `improve`."""

    work: int = 1000  # evaluations, for up to 10 states at unit effort
    least_work: int = 60  # about one descent
    density: int = 2  # times the budget, of the point from which they descend
    trial_share: float = 0.15
    winner_share: float = 0.3


_RESTARTS = _Restarts()
_STRETCHES = (1.1, 1.25, 1.6, 2.2)  # of the parameters' ranges, until the gain can be proved


def within_budget(run: Run, budget: float, message: str = "") -> Design:
    point = start(run, run.search, passing=True)
    point = pruned_to(run.search, point, budget)
    if not run.search.fits(point, budget):
        raise missed(run, budget)
    return certified(run, best_within(run, point, budget), budget, message)


def pruned_to(search: Search, point: Point, budget: float) -> Point:
    """As near to the budget as the search can get."""
    structure = search.structure
    if point.cost == 0 and structure.size(point.K != 0) <= budget:
        return replace(point, active=structure.entries_of([-1, *structure.groups_in(point.K != 0)]))
    while True:
        *_, point = point, *pruning_path(search, point, budget)
        sparser = None if search.fits(point, budget) else _one_fewer(search, point)
        if sparser is None:
            return point
        point = sparser
        search.report(point)


def _one_fewer(search: Search, point: Point) -> Point | None:
    """Where every single removal breaks stability. Several blocks make fits slow, and get less."""
    share = 0.15 if search.objective.main.plant.loop.channels.count > 1 else 1
    groups = search.model(point).ranked(on=True)[: max(round(3 * search.effort * share), 1)]
    attempts = (_forced_out(search, point, group, swaps=True, share=share) for group in groups)
    return next(filter(None, attempts), None)


def _forced_out(
    search: Search, point: Point, group: int, *, swaps: bool, share: float = 1
) -> Point | None:
    """Remove a group whose removal breaks stability, and restore that."""
    K, active = search.model(point).switched([group]).optimum()
    stable = stabilise(search, K, active, swaps=swaps, share=share)
    return stable and refit(search, stable)


def best_within(run: Run, point: Point, budget: float) -> Point:
    """Exchange groups, try other basins, and polish."""
    search = run.search
    point = stable_in_worst_case(search, point) or point
    point = improve(search, point, budget=budget)
    point = _restarted(run, point, budget)
    point = refit_until_robust(search, point)
    run.record(point)
    return point


def _restarted(run: Run, best: Point, budget: float) -> Point:
    """Descend again from a denser point, each time without one of the best point's groups.

    Swaps cannot leave a basin that an early removal chose. Only a small plant can afford this.
    """
    objective, structure = run.search.objective, run.search.structure
    search = Search(objective, structure, run.search.effort)  # it reports nothing
    budget = search.size(best) if structure.prices is None else budget
    work = search.effort * _RESTARTS.work * min(1.0, 10 / search.states) ** 2
    work /= objective.evaluation_cost
    denser = [point for point in run.trail if search.size(point) > budget]
    if work < _RESTARTS.least_work or not denser or search.is_exact(best):
        return best
    deadline = objective.work + work
    origin = [denser[0], *(p for p in denser if search.size(p) > _RESTARTS.density * budget)][-1]
    untried = search.model(origin).ranked(on=True)
    while objective.work < deadline and best.cost > 1.02 * denser[0].cost:
        in_use = set(structure.groups_in(best.active).tolist())
        group = next((each for each in untried if each in in_use), None)
        if group is None:
            break
        untried.remove(group)
        point = fit_proposal(search, origin, search.model(origin).switched([group]), SINGLE_MOVE)
        point = point or _forced_out(search, origin, group, swaps=False)
        point = point and pruned_to(search, point, budget)
        if point and search.fits(point, budget):
            point = improve(search, point, _RESTARTS.trial_share, budget)
            if point.cost < 0.998 * best.cost:
                best = improve(search, point, _RESTARTS.winner_share, budget)
                run.record(best)
    return best


def certified(run: Run, point: Point, budget: float, message: str = "") -> Design:
    return accepted(run, proved(run, point, message or met(run, budget)), budget)


def proved(run: Run, point: Point, message: str) -> Design:
    """The point's design. While its proof fails, the gain is fitted again with more in hand.

    That is a tighter limit for a goal whose bound is too loose, or else wider ranges.
    """
    design = run.design(point, message)
    combination, stretches = run.search.objective.combination, iter(_STRETCHES)
    stretch = 1.0
    for _ in _STRETCHES:
        if design.certified:
            break
        tighter = _tightened(combination, point, design)
        if tighter is None and not run.scenarios[0].deltas.channels.count:
            break
        if tighter is None:
            stretch = next(stretches)
        combination = tighter or combination
        search = run.search_for(combination, stretch)
        safer = stabilise(search, point.K, point.active, swaps=True)
        if safer is None:
            break
        point = refit_until_robust(search, safer)
        if not all(
            x <= goal.limit for x, goal in zip(point.figures, combination.goals, strict=True)
        ):
            break
        design = run.design(point, message)
    return design


def _tightened(combination: Combination, point: Point, design: Design) -> Combination | None:
    """With the user's limits lowered by what their proofs lost; None if that cannot help."""
    figures = dict(zip(combination.goals[::-1], point.figures[::-1], strict=False))

    def lowered(goal: Goal) -> Goal:
        if not (isinstance(goal, Specified) and goal.limit < goal.proved(design) < np.inf):
            return goal
        return replace(goal, unit=goal.unit * min(figures[goal] / goal.proved(design), 1) * 0.997)

    minimised = tuple(map(lowered, combination.minimised))
    constraints = tuple(map(lowered, combination.constraints))
    tighter = replace(combination, minimised=minimised, constraints=constraints)
    return None if tighter == combination else tighter


def accepted(run: Run, design: Design, budget: float) -> Design:
    """The design, or else an earlier one within the budget."""
    if run.accepts(design):
        return design
    earlier = run.sparsest_so_far(met(run, budget), budget, hurried=False)
    if earlier is None:
        raise missed(run, budget, design)
    return earlier


def met(run: Run, budget: float) -> str:
    return f"met the budget of {counted(budget, run.problem.budget_words[1])}"


def missed(run: Run, budget: float, last: Design | None = None) -> InfeasibleError:
    problem, (name, unit) = run.problem, run.problem.budget_words
    asked = f"{name}={budget:g} {unit}"
    if last and last.goals and not last.goals.met:
        is_dense = budget >= problem.structure.size(problem.structure.allowed)
        return conflict(last, "" if is_dense else f" with {asked}")
    if last and last.certified:
        goal = next(goal for goal in problem.constraints if goal.proved(last) > goal.limit)
        return InfeasibleError(
            f"found no gain with {asked} and {goal.name}={goal.limit:g}; the least "
            f"{goal.figure} found is {goal.proved(last):.4g}. Raise either",
            last,
        )
    nearest = run.sparsest_so_far("the sparsest certified gain that was found")
    found = "none with more either"
    if nearest is not None:
        found = f"the nearest has {problem.counted.size(nearest.K != 0):g}"
    advice = problem.why_not(budget)
    return InfeasibleError(f"found no certified gain with {asked}; {found}. {advice}", nearest)
