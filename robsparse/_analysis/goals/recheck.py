"""`GoalReport.verify`: every figure again, from the user's model and the stored witnesses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._models.goals.specifications import NormGoal
from ..._models.plants.plant import Plant
from ..checks.verdict import agrees
from ..proofs.prove import check_stability
from .cases import GoalLoop, cases_of, goal_loops
from .conditions import Condition, conditions_of
from .outcome import Outcome
from .proofs import checked, figure_at
from .refutation import refutation
from .summary import Summary

if TYPE_CHECKING:
    from .report import GoalReport

_LAST_DIGITS = 1e-9  # of a bound from its witness, which differ with the BLAS
_ROUND_OFF = 1e-7  # a scaled norm below this is the root of round-off


def holds(report: GoalReport, plants: Sequence[Plant]) -> bool:
    """Whether every goal is met on these plants, with the figures that the report shows."""
    conditions = conditions_of(report._goals)
    summary = Summary(conditions)
    for case, proof in zip(cases_of(plants), report._proofs, strict=True):
        loops = [
            loop for loop in goal_loops(case.plant, report._goals) if isinstance(loop, GoalLoop)
        ]
        if len(loops) < len(report._goals):
            return False
        closed = loops[proof.stable_goal].closed
        if closed.channels.count and not check_stability(closed, proof.stability) >= 1:
            return False
        for condition, outcome in zip(conditions, proof.outcomes, strict=True):
            if not _outcome_holds(loops[condition.source], condition, outcome):
                return False
        summary.add(case, loops, proof)
    rows = zip(report, summary.rows, strict=True)
    are_same = all(_is_same(vars(shown), vars(again)) for shown, again in rows)
    return are_same and _claims(report._notes) == _claims(summary.notes)


def _outcome_holds(loop: GoalLoop, condition: Condition, outcome: Outcome) -> bool:
    badness, claim = condition.badness, outcome.bound
    limit = np.finfo(float).max if condition.limit is None else condition.limit
    if not (outcome.met and claim != condition.unproved and badness(claim) <= badness(limit)):
        return False
    bound = checked(loop, condition, outcome)
    if not (bound == claim or badness(bound) <= badness(claim) + _LAST_DIGITS * abs(claim)):
        return False
    return _figures_hold(loop, condition, outcome) and not refutation(loop, condition, outcome)


def _figures_hold(loop: GoalLoop, condition: Condition, outcome: Outcome) -> bool:
    """The nominal figure and the attained one, which prove nothing, but are shown."""
    is_norm = isinstance(condition.goal, NormGoal)
    floor = _ROUND_OFF * getattr(loop.units, condition.figure) if is_norm else 0.0
    nominal = figure_at(loop, condition)
    found = [nominal]
    if outcome.delta is not None:
        found.append(figure_at(loop, condition, outcome.delta, outcome.delays))
    if is_norm and len(loop.closed.channels.delays):
        found.append(outcome.attained)  # the cells see delays that the search has not tried
    attained = max(found, key=condition.badness)
    if is_norm:  # a response that cancels is all round-off in doubles, but not in the proof
        nominal, attained = min(nominal, outcome.bound), min(attained, outcome.bound)
    return agrees(outcome.nominal, nominal, floor) and agrees(outcome.attained, attained, floor)


def _claims(notes: Sequence[str]) -> list[str]:
    """Without the size of the round-off that an assumption names, which differs with the BLAS."""
    return [note.partition("; sums that cancel")[0] for note in notes]


def _is_same(shown: Any, again: Any) -> bool:
    if isinstance(again, dict):
        return shown.keys() == again.keys() and all(_is_same(shown[k], again[k]) for k in again)
    return np.array_equal(shown, again)
