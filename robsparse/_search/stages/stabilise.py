"""Reaching a pattern, or a first gain, for which the lemmas hold.

Every gain is robustly stabilising once the poles are shifted far enough to the left. The shift is
then taken back in stages, with the gain refitted at each. The cost here is an H2 norm, with
every state disturbed and seen, so that each pole near the axis pushes back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._analysis.loops.search_forms import observed, with_poles_shifted
from ..._analysis.scaled_loop import Loop
from ..._models.goals.specifications import PoleGoal
from ..._numerics.matrices.scaling import typical_rate
from ..._numerics.support.arrays import Array
from ..costs.pole_region import PoleRegion
from ..costs.specified import Stabilising
from ..fitting.case import Point
from ..fitting.combination import Largest, WeightedSum
from ..fitting.fit import Accuracy, first_point
from ..fitting.objective import Objective
from ..fitting.worst import reevaluate
from ..patterns.exchange import improve
from ..patterns.refit import refit
from ..patterns.search import Search
from ..scenarios.pool import Scenarios


@dataclass(frozen=True)
class _Shifting:
    """How the shift is taken back, and when to give up. Counts are per unit of effort."""

    largest_cut: float = 0.8  # of the room between the shift and the rightmost pole
    accuracy: Accuracy = Accuracy(15, 1e-3)
    control_weight: float = 0.3  # beside the states that a control moves
    stall: float = 0.04  # a stage that takes back less of the shift has stalled
    stalls: int = 4
    stages: int = 60
    work: int = 1000
    pushes: int = 5  # of the rightmost pole, where shifting has failed


_SETTINGS = _Shifting()


def stabilise(
    search: Search, K: Array, active: Array, *, swaps: bool, share: float = 1
) -> Point | None:
    """A point near K on the pattern `active`; with `swaps`, on any pattern of that size."""
    point = _by_shifting(search, K, active, swaps, share)
    if point or search.objective.main.has_reference:
        return point
    return _by_poles(search, K, active)


def _by_poles(search: Search, K: Array, active: Array) -> Point | None:
    """Push the rightmost pole itself, for a plant that only a narrow range of gains stabilises."""
    objective, K = search.objective, search.structure.clip(np.where(active, K, 0))
    main = objective.main.loop
    for _ in range(_SETTINGS.pushes):
        rightmost = objective.abscissa(K, active)
        if rightmost == np.inf:
            break
        shift = 2 * max(rightmost, 1e-6)
        region = PoleGoal(decay=shift * main.units.rate / (float(main.source.dt) or 1.0))
        loops, chosen = _shifted_loops(objective, shift)
        pushing = Largest((PoleRegion(loops=chosen, region=region),), enough=0.9)
        stage = Search(Objective(loops, pushing, objective.parameters), search.structure, 1)
        point = first_point(stage.objective, K, active)
        if point is None:
            break
        K = refit(stage, point, 1, _SETTINGS.accuracy).K
        objective.work += stage.objective.work
        unshifted = first_point(objective, K, active)
        if unshifted or objective.abscissa(K, active) > 0.9 * rightmost:
            return unshifted
    return None


def _by_shifting(
    search: Search, K: Array, active: Array, swaps: bool, share: float
) -> Point | None:
    objective, effort = search.objective, max(search.effort, 1)
    K = search.structure.clip(np.where(active, K, 0))
    point = first_point(objective, K, active)
    if point:
        return point
    begun = _first_stage(search, K, active)
    if begun is None:
        return None
    shift, stage, point = begun
    stalls, cut, deadline = 0, 0.5, objective.work + _SETTINGS.work * share * effort
    for _ in range(_SETTINGS.stages):
        point = refit(stage, point, 2, _SETTINGS.accuracy)
        if stalls and swaps:
            point = improve(stage, point, 0.15 * share)
        objective.work += stage.objective.work + 2
        unshifted = first_point(objective, point.K, point.active)
        if unshifted:
            return unshifted
        rightmost = max(objective.abscissa(point.K, point.active), 0)
        room = max(shift * _SETTINGS.stall / 2, shift - rightmost)
        cuts = min(2 * cut, _SETTINGS.largest_cut) * 0.5 ** np.arange(10)
        for cut in cuts:  # uncertainty may allow less than the poles do
            stage = _shifted(search, shift - cut * room)
            moved = reevaluate(stage.objective, point)
            if moved:
                break
        stalls += cut * room < _SETTINGS.stall * shift
        if not moved or stalls > _SETTINGS.stalls * effort or objective.work > deadline:
            return None
        point, shift = moved, shift - cut * room
    return None


def _first_stage(search: Search, K: Array, active: Array) -> tuple[float, Search, Point] | None:
    """The first shift, by doubling, at which the lemmas hold for K."""
    rightmost = search.objective.abscissa(K, active)
    if rightmost == np.inf:
        return None
    least = 2 * max(rightmost, 0) + 0.02 * typical_rate(search.objective.main.loop.reference.A)
    for shift in least * 2.0 ** np.arange(40):
        stage = _shifted(search, shift)
        point = first_point(stage.objective, K, active)
        if point:
            return shift, stage, point
    return None


def _shifted_loops(
    objective: Objective, shift: float
) -> tuple[list[tuple[Loop, Scenarios]], tuple[int, ...]]:
    """The loops with some shifted, and which. Those that differ only in their ports count once."""
    loops, rate = list(objective.given), objective.main.loop.units.rate
    first_goal = objective.combination.goals[0]
    chosen = tuple(objective.loops) if objective.has_scenarios else first_goal.loops
    for index in chosen:
        loop, scenarios = loops[index]
        loops[index] = _all_seen(loop, shift * rate / loop.units.rate), scenarios
    return loops, chosen


def _shifted(search: Search, shift: float) -> Search:
    """The search for the least H2 norm of the shifted loops."""
    objective, first_goal = search.objective, search.objective.combination.goals[0]
    loops, chosen = _shifted_loops(objective, shift)
    goals = [replace(first_goal, weight=1.0)] if first_goal.needs_reference else []
    others = tuple(index for index in chosen if not objective.loops[index].has_reference)
    if others:
        goals.append(Stabilising(loops=others))
    shifted = Objective(loops, WeightedSum(tuple(goals)), objective.parameters)
    return Search(shifted, search.structure, search.effort)


def _all_seen(loop: Loop, shift: float) -> Loop:
    """The shifted loop, with every state disturbed, and all of x and u seen."""
    (n, m), x = loop.Bu.shape, loop.balance
    moved = np.linalg.norm(loop.Bu / x[:, None], axis=0) / typical_rate(loop.reference.A)
    return observed(
        with_poles_shifted(loop, shift),
        Bd=np.diag(x),
        Cz=np.vstack([np.diag(1 / x), np.zeros((m, n))]),
        Dzu=np.vstack([np.zeros((n, m)), _SETTINGS.control_weight * np.diag(moved)]),
    )
