"""The proof of all the goals for one controller.

For each case, which is a plant with at most one link lost, robust stability is proved once, and
then each goal on its own loop. A row of the report is the worst over the cases.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._models.goals.specifications import Specification
from ..._models.plants.plant import Plant
from ..._models.scaled.scaled_system import System
from ..._numerics.support.arrays import Array
from ..cells.work import Work
from ..checks.verdict import refuted
from ..proofs.prove import STARTS, RobustStability, prove_stability
from ..wording import why_unproved, why_unstable
from ..worst.attained import refute_stability
from ..worst.search import Unstable
from .cases import GoalLoop, cases_of, goal_loops
from .conditions import Condition, conditions_of
from .outcome import Outcome
from .proofs import CaseProof, figure_at, proved
from .refutation import refutation
from .report import GoalReport
from .summary import Summary


def prove_goals(plants: Sequence[Plant], goals: Sequence[Specification], work: Work) -> GoalReport:
    """Each plant's `K_ref` is the controller. A bad one gives rows that are not met."""
    conditions = conditions_of(goals)
    summary, proofs = Summary(conditions), []
    for case in cases_of(plants):
        if not case.is_intact and summary.is_hopeless:
            break
        loops = goal_loops(case.plant, goals)
        proof = _case_proof(loops, conditions, work, summary.attained)
        summary.add(case, loops, proof)
        proofs.append(proof)
    return GoalReport(summary.rows, summary.notes, tuple(plants), tuple(goals), tuple(proofs))


def _case_proof(
    loops: Sequence[GoalLoop | str],
    conditions: Sequence[Condition],
    work: Work,
    known: Sequence[float],
) -> CaseProof:
    """With a loop for each goal, and each condition's worst figure in the earlier cases."""
    # The goals' loops differ only by stable filters, so the smallest one speaks for all.
    stable = {k: loop.closed for k, loop in enumerate(loops) if isinstance(loop, GoalLoop)}
    smallest = min(stable, key=lambda k: len(stable[k].A), default=0)
    stability, failure = RobustStability(0.0), None
    if stable:
        stability, failure = _robust_stability(stable[smallest], work)
    outcomes = []
    for condition, level in zip(conditions, known, strict=True):
        loop, unproved = loops[condition.source], condition.unproved
        if isinstance(loop, str):
            outcomes.append(Outcome(unproved, unproved, unproved, False, reason=loop))
        elif failure:
            outcomes.append(_failed(loop, condition, failure))
        else:
            outcomes.append(_outcome(loop, condition, stability, work, level))
    fields = tuple(map(tuple, outcomes))
    return CaseProof(fields, smallest, stability.witness, is_stable=failure is None)


class _Failure(NamedTuple):
    """Why stability is not proved; and a Delta and delays that destroy it, if any were found."""

    reason: str
    delta: Array | None = None
    delays: Array | None = None


def _robust_stability(closed: System, work: Work) -> tuple[RobustStability, _Failure | None]:
    stability = prove_stability(closed, work)
    if stability.margin >= 1:
        return stability, None
    if stability.destabilising is not None:
        return stability, _destabilised(closed, Unstable(stability.destabilising))
    try:
        refute_stability(closed, STARTS, 0)
    except Unstable as error:
        return stability, _destabilised(closed, error)
    return stability, _Failure(why_unproved(closed, stability.margin))


def _destabilised(closed: System, error: Unstable) -> _Failure:
    delays = error.delays * np.ones(len(closed.channels.delays))
    return _Failure(why_unstable(closed, error.delta), error.delta, delays)


def _failed(loop: GoalLoop, condition: Condition, failure: _Failure) -> Outcome:
    reason, delta, delays = failure
    nominal, unproved = figure_at(loop, condition), condition.unproved
    attained = nominal if delta is None else unproved
    return Outcome(nominal, attained, unproved, False, None, delta, delays, reason)


def _outcome(
    loop: GoalLoop, condition: Condition, stability: RobustStability, work: Work, known: float
) -> Outcome:
    """For a robustly stable loop, after the independent check."""
    try:
        outcome = proved(loop, condition, stability, work, known)
    except Unstable:
        return _failed(loop, condition, _Failure(refuted("an admissible loop is unstable")))
    if outcome.bound == condition.unproved:
        return outcome._replace(reason=outcome.reason or why_unproved(loop.closed, 1.0))
    objection = refutation(loop, condition, outcome)
    if not objection:
        return outcome
    reason = refuted(objection)
    return outcome._replace(bound=condition.unproved, met=False, witness=None, reason=reason)
