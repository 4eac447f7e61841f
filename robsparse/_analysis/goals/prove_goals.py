"""The proof of all the goals for one controller.

For each case, which is a plant with at most one link lost, robust stability is proved once, and
then each goal on its own loop. A row of the report is the worst over the cases.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._models.goals.specifications import NormGoal, Specification
from ..._models.plants.plant import Plant
from ..cells.work import Work
from ..certify import _why_unproved as why_unproved
from ..certify import _why_unstable as why_unstable
from ..checks.verdict import refuted
from ..proofs.prove import STARTS, RobustStability, prove_stability
from ..worst.adversary import Unstable
from ..worst.attained import refute_stability
from .cases import GoalLoop, cases_of, goal_loops
from .conditions import Condition, conditions_of
from .norms import norm_at
from .outcome import Outcome
from .proofs import CaseProof, proved, refutation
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
        summary.add(case, loops, proof.outcomes)
        proofs.append(proof)
    return GoalReport(summary.rows, summary.notes, tuple(plants), tuple(goals), tuple(proofs))


def _case_proof(
    loops: Sequence[GoalLoop | str],
    conditions: Sequence[Condition],
    work: Work,
    known: Sequence[float],
) -> CaseProof:
    # The goals' loops differ only by stable filters, so the smallest one speaks for all.
    stable = {k: loop.closed for k, loop in enumerate(loops) if isinstance(loop, GoalLoop)}
    smallest = min(stable, key=lambda k: len(stable[k].A), default=0)
    stability = RobustStability(0.0)
    if stable:
        stability = prove_stability(stable[smallest], work)
    outcomes = [
        _outcome(loops[condition.source], condition, stability, work, level)
        for condition, level in zip(conditions, known, strict=True)
    ]
    return CaseProof(tuple(map(tuple, outcomes)), smallest, stability.witness)


def _outcome(
    loop: GoalLoop | str, condition: Condition, stability: RobustStability, work: Work, known: float
) -> Outcome:
    unproved = condition.unproved
    if isinstance(loop, str):
        return Outcome(unproved, unproved, unproved, False, reason=loop)
    try:
        if stability.destabilising is not None:
            raise Unstable(stability.destabilising)
        if stability.margin < 1:
            refute_stability(loop.closed, STARTS, 0)
            nominal = _nominal(loop, condition)
            reason = why_unproved(loop.closed, stability.margin)
            return Outcome(nominal, nominal, unproved, False, reason=reason)
        outcome = proved(loop, condition, stability, work, known)
    except Unstable as error:
        delta = error.args[0]
        reason = why_unstable(loop.closed, delta)
        return Outcome(
            _nominal(loop, condition), unproved, unproved, False, None, delta, None, reason
        )
    if outcome.bound == unproved:
        return outcome._replace(reason=outcome.reason or why_unproved(loop.closed, 1.0))
    objection = refutation(loop, condition, outcome)
    if objection:
        return outcome._replace(bound=unproved, met=False, witness=None, reason=refuted(objection))
    return outcome


def _nominal(loop: GoalLoop, condition: Condition) -> float:
    assert isinstance(condition.goal, NormGoal)
    return norm_at(loop.closed, loop.units, condition.figure, None, None)
