"""The loops that the plot of a goal shows: each plant's nominal one, and the worst one found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np

from .._analysis.goals.cases import cases_of
from .._analysis.goals.conditions import conditions_of
from .._analysis.goals.levels import port_delays
from .._analysis.goals.outcome import Outcome
from .._analysis.goals.report import GoalReport
from .._analysis.scaled_loop import Loop, scaled_loop
from .._models.goals.goal_plant import goal_plant
from .._models.goals.specifications import Specification
from .._models.plants.plant import Plant
from .._models.scaled.perturbations import delayed, perturbed
from .._models.scaled.scaled_system import System
from .._numerics.support.arrays import Array
from .._numerics.systems.frequency import Resolvent
from .._numerics.systems.time_domain import tustin_frequency
from .canvas import plain, style

_PLANT_STYLES = (1, 0, 4, 5)  # the limit has style 2, and the worst case style 3


@dataclass(frozen=True, eq=False)
class ShownLoop:
    """One certain closed loop between a goal's d and z, read in the user's units."""

    system: System
    loop: Loop  # for its units and its hidden modes
    valid_to: float  # rad/s; faster poles belong to the filters that stand for the delays
    label: str | None
    look: dict[str, Any]

    @property
    def dt(self) -> float:
        return float(self.loop.source.dt or 0)

    @property
    def _period(self) -> float:
        """The factor from rad/s to the scaled loop's frequencies."""
        return (self.dt or 1) / self.loop.units.rate

    @property
    def poles(self) -> Array:
        """In rad/s, a sampled one as ``log(z) / dt``; without hidden modes and those at z = 0."""
        A, step = self.system.A, self.system.step
        poles = np.linalg.eigvals(A).astype(complex)
        modes = self.loop.hidden_modes
        if modes is not None:
            V = np.pad(modes.V, [(0, len(A) - len(modes.V)), (0, 0)])
            for hidden in np.linalg.eigvals(np.linalg.pinv(V) @ A @ V):
                poles = np.delete(poles, abs(poles - hidden).argmin())
        if step:
            z = 1 + step * poles
            poles = np.log(z[abs(z) > 1e-8]) / step
        return poles / self._period

    def response(self, omega: Array) -> Array:
        """A matrix for each frequency in rad/s."""
        A, B, C, D = self.system.matrices
        step = self.system.step
        scaled = tustin_frequency(omega * self._period, step)
        return Resolvent(A, step).transfer(C, B, D)(scaled) * self.loop.units.hinf


def shown_loops(report: GoalReport, index: int) -> list[ShownLoop]:
    """For the goal with this index. A loop that is ill-posed is left out."""
    goal, count = report._goals[index], len(report._plants)
    wanted: list[tuple[Plant, Outcome | None, str | None, dict[str, Any]]] = []
    for k, plant in enumerate(report._plants):
        if count > len(_PLANT_STYLES):
            label = None if k else f"nominal, {count} plants"
            look = style(1, marked=True)
        else:
            label = "nominal" if count == 1 else f"sys[{k}], nominal"
            look = style(_PLANT_STYLES[k], marked=True)
        wanted.append((plant, None, label, look))
    for k, (plant, outcome, label) in enumerate(_worst_cases(report, index)):
        wanted.append((plant, outcome, label, style(3, marked=True) | {"marker": "x+1"[k]}))
    shown = []
    for plant, at, label, look in wanted:
        closed = _closed(plant, goal, at)
        if closed is not None:
            shown.append(ShownLoop(*closed, label, look))
    return shown


def _worst_cases(report: GoalReport, index: int) -> Iterator[tuple[Plant, Outcome, str]]:
    """The worst plant, outcome and label for each of a goal's rows, unless that is nominal."""
    cases, conditions = cases_of(report._plants), conditions_of(report._goals)
    own = [k for k, condition in enumerate(conditions) if condition.source == index]
    for k in own:
        outcomes = [proof.outcomes[k] for proof in report._proofs]
        worst = int(np.argmax([conditions[k].badness(each.attained) for each in outcomes]))
        case, outcome = cases[worst], outcomes[worst]
        changes = [part for part in (outcome.delta, outcome.delays) if part is not None]
        if case.is_intact and not any(np.any(part) for part in changes):
            continue
        words = ["worst found" if len(own) == 1 else f"worst {conditions[k].figure} found"]
        if "plant" in case.place:
            words.append(f"sys[{case.place['plant']}]")
        if "lost" in case.place:
            words.append(f"{case.place['lost']} lost")
        yield case.plant, outcome, plain(fill(", ".join(words), 28))


def _closed(
    plant: Plant, goal: Specification, at: Outcome | None
) -> tuple[System, Loop, float] | None:
    """The first fields of a `ShownLoop`, nominal or at an outcome's Delta and delays.

    None if that loop is ill-posed.
    """
    K = plant.K_ref
    if not plant.is_well_posed(K):
        return None
    loop = scaled_loop(goal_plant(plant.with_hidden_modes(judged=True), goal))
    system = loop.with_delays(K).closed(K)
    valid_to = np.inf
    if at is not None and at.delays is not None and at.delays.any():
        late = delayed(system, at.delays)
        delays = port_delays(system.channels, at.delays)
        order = (len(late.A) - len(system.A)) / np.count_nonzero(delays)
        if not system.step or order * system.step < delays[delays > 0].mean():
            # A Pade filter follows its delay's phase for about as many radians as it has states.
            valid_to = (order - 1) / delays.max() * loop.units.rate / (plant.dt or 1)
        system = late
    if at is not None and at.delta is not None:
        try:
            system = perturbed(system, at.delta)
        except np.linalg.LinAlgError:
            return None
    return (system.nominal(), loop, valid_to) if np.isfinite(system.A).all() else None
