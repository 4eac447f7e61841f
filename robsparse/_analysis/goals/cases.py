"""The loops over which a goal is proved: each plant, with every link and with each one lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._models.controllers.links import link_name
from ..._models.goals.goal_plant import goal_plant
from ..._models.goals.integrals import Uncancelled
from ..._models.goals.specifications import Specification
from ..._models.plants.plant import Plant
from ..._models.scaled.kinds import Delay
from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import Units
from ..._numerics.support.arrays import Array
from ..scaled_loop import scaled_loop


class Case(NamedTuple):
    """One plant, whose `K_ref` is the controller less the link that is lost."""

    plant: Plant
    place: dict[str, Any]  # "plant": its index in a list of plants; "lost": the link's name

    @property
    def is_intact(self) -> bool:
        return "lost" not in self.place

    def explained(self, reason: str) -> str:
        """A reason, with the case that it is about."""
        if reason and "lost" in self.place:
            reason = f"without the link {self.place['lost']}, {reason}"
        if reason and "plant" in self.place:
            reason = f"on sys[{self.place['plant']}], {reason}"
        return reason


def cases_of(plants: Sequence[Plant]) -> list[Case]:
    """Every plant with all its links, and then with each one lost that may be."""
    intact, damaged = [], []
    for index, plant in enumerate(plants):
        place: dict[str, Any] = {"plant": index} if len(plants) > 1 else {}
        intact.append(Case(plant, place))
        K, links = plant.K_ref, plant.links
        if links is None:
            continue
        for link in links.failures(K != 0):
            name = link_name(links.carried_by(link) & (K != 0), plant.signals)
            without = replace(plant, K_ref=links.without(K, link))
            damaged.append(Case(without, {**place, "lost": name}))
    return intact + damaged


@dataclass(frozen=True, eq=False)
class GoalLoop:
    """A case's closed loop between one goal's d and z, with a block for each link's delay."""

    plant: Plant  # in the user's units
    closed: System
    units: Units

    def described(self, delta: Array | None, shares: Array | None) -> dict[str, Any]:
        """A scaled Delta and shares of the longest delays, by the user's names and units."""
        channels = self.closed.channels
        deltas = Deltas(channels)
        named = deltas.by_name(np.zeros(deltas.shape) if delta is None else delta)
        if shares is None or not len(channels.delays):
            return named
        lengths = shares * channels.delays / self.units.rate
        if self.closed.step:
            lengths = lengths.round()
        links = [source.name for source in channels.acting if isinstance(source, Delay)]
        return beside(named, {"delays": dict(zip(links, lengths.tolist(), strict=True))})


def beside(parameters: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    """Both in one dict. A key of `more` that is a parameter's name gets a prime."""
    joined = dict(parameters)
    for key, value in more.items():
        while key in joined:
            key += "'"
        joined[key] = value
    return joined


def goal_loops(plant: Plant, goals: Sequence[Specification]) -> list[GoalLoop | str]:
    """For each goal its nominally stable loop, or else the reason why there is none."""
    if not plant.is_well_posed(plant.K_ref):
        return ["the algebraic loop through Dyu is ill-posed"] * len(goals)
    plant = plant.with_hidden_modes(judged=True)
    return [_goal_loop(plant, goal) for goal in goals]


def _goal_loop(plant: Plant, goal: Specification) -> GoalLoop | str:
    try:
        own = goal_plant(plant, goal)
    except Uncancelled as error:
        return str(error).removeprefix(f"{goal.name}: ")
    K = own.K_ref
    loop = scaled_loop(own)
    closed = loop.with_delays(K).closed(K)
    if not closed.is_stable:
        return "the nominal loop is not stable"
    return GoalLoop(own, closed, loop.units)
