"""The stored proof of one case, and each kind of goal's way to make its part and to check it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._models.goals.specifications import MarginGoal, NormGoal
from ..._models.scaled.perturbations import Deltas
from ..._numerics.support.arrays import Array
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..proofs.prove import RobustStability
from ..worst.search import Scenario
from .cases import GoalLoop
from .conditions import Condition
from .margin_search import PeakMu
from .margins import check_margin, prove_margin
from .norms import check_norm, norm_at, prove_norm
from .outcome import Outcome
from .pole_search import WorstPole
from .poles import PoleProblem, check_poles, prove_poles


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
    closed, units, plant, goal = loop.closed, loop.units, loop.plant, condition.goal
    if isinstance(goal, NormGoal):
        return prove_norm(closed, units, goal, stability, work, known)
    if isinstance(goal, MarginGoal):
        return prove_margin(closed, units, goal, work)
    return prove_poles(closed, units, plant.dt, goal, work, hidden_modes=plant.hidden_modes)


def checked(loop: GoalLoop, condition: Condition, outcome: Outcome) -> float:
    """The bound that an outcome's witness proves, for a robustly stable loop."""
    closed, units, plant, goal = loop.closed, loop.units, loop.plant, condition.goal
    if isinstance(goal, NormGoal):
        return check_norm(closed, units, goal, outcome)
    if isinstance(goal, MarginGoal):
        return check_margin(closed, units, goal, outcome.witness)
    modes = plant.hidden_modes
    return check_poles(closed, units, plant.dt, goal, outcome.witness, hidden_modes=modes)


def figure_at(
    loop: GoalLoop, condition: Condition, delta: Array | None = None, delays: Array | None = None
) -> float:
    """The figure at the admissible Delta and delays nearest to these; by default, the nominal."""
    closed, units, plant, goal = loop.closed, loop.units, loop.plant, condition.goal
    deltas = Deltas(closed.channels)
    delta = np.zeros(deltas.shape) if delta is None else deltas.nearest(delta)
    delays = np.zeros(len(closed.channels.delays)) if delays is None else np.clip(delays, 0, 1)
    if isinstance(goal, NormGoal):
        return norm_at(closed, units, goal.norm, Scenario(delta, delays))
    if isinstance(goal, MarginGoal):
        peak = PeakMu(closed)(Scenario(delta, delays)).value * units.hinf
        return 1 / peak if peak else np.inf
    poles = PoleProblem(closed, units, plant.dt, goal, plant.hidden_modes)
    own = np.empty(delta.size)
    own[poles.as_given(np.arange(delta.size).reshape(delta.shape))] = delta
    asked = poles.condition
    measure = WorstPole(poles.system, asked.merits, asked.band, asked.best)
    return asked.figure(-measure(Scenario(own.reshape(delta.shape), delays)).value)
