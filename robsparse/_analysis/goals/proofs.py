"""The stored proof of one case, and each kind of goal's way to make its part and to check it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._models.goals.specifications import NormGoal
from ..._models.scaled.perturbations import Deltas
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..checks.spot_check import NOMINAL, Sample, extremes, refute_loop
from ..proofs.prove import RobustStability
from .cases import GoalLoop
from .conditions import Condition
from .norms import check_norm, norm_at, prove_norm
from .outcome import Outcome


@dataclass(frozen=True, eq=False)
class CaseProof:
    """All that `verify` needs of one case. It is pickled, so it holds plain data and witnesses."""

    fields: tuple[tuple[Any, ...], ...]  # of each condition's `Outcome`
    stable_goal: int = 0  # the goal on whose loop robust stability was proved
    stability: CellWitness | None = None  # the small-gain test needs no witness
    is_stable: bool = True  # if that was not proved, each outcome's Delta is for that goal's loop

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(*fields) for fields in self.fields]


def proved(
    loop: GoalLoop, condition: Condition, stability: RobustStability, work: Work, known: float
) -> Outcome:
    """For a robustly stable loop. The figure `known` is attained in another case."""
    goal = condition.goal
    assert isinstance(goal, NormGoal)
    return prove_norm(loop.closed, loop.units, goal, stability, work, known)


def nominal_figure(loop: GoalLoop, condition: Condition) -> float:
    return norm_at(loop.closed, loop.units, condition.figure, None, None)


def checked(loop: GoalLoop, condition: Condition, outcome: Outcome) -> float:
    """The bound that an outcome's witness proves, for a robustly stable loop."""
    goal = condition.goal
    assert isinstance(goal, NormGoal)
    return check_norm(loop.closed, loop.units, goal, outcome)


def refutation(loop: GoalLoop, condition: Condition, outcome: Outcome) -> str:
    """What the independent check holds against an outcome; empty if nothing."""
    if not condition.badness(outcome.attained) <= condition.badness(outcome.bound):
        return "an admissible plant is beyond the bound"
    samples = [NOMINAL, *extremes(loop.plant.blocks)]
    if outcome.delta is not None and outcome.delta.any():
        deltas = Deltas(loop.closed.channels)
        samples.append(Sample(deltas.values(outcome.delta), deltas.for_user(outcome.delta)))
    bounds = {condition.figure: outcome.bound} if isinstance(condition.goal, NormGoal) else {}
    return refute_loop(loop.plant, samples, bounds)
