"""The problem of `sparsify` and `tradeoff`, in which the reference plays three parts.

It gives the controller's structure, it is the first guess, and its loop is the goals' target.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._analysis.cells.work import Work
from .._analysis.certificate import Certificate
from .._analysis.certify import certificate_of
from .._analysis.goals.prove_goals import prove_goals
from .._analysis.goals.report import GoalReport
from .._analysis.loops.search_forms import for_search
from .._analysis.scaled_loop import Loop, scaled_loop
from .._models.controllers.state_scales import (
    in_reference_scales,
    mixing_entries,
    with_anchored_states,
)
from .._models.controllers.structure import Structure, structure_for, with_links
from .._models.goals.specifications import Specification, as_goals
from .._models.plants.memory import MemoryLimit
from .._models.plants.plant import Plant, Wiring, make_plant
from .._numerics.matrices.scaling import TINY
from .._numerics.support.arrays import Array, as_number
from .._numerics.support.errors import InfeasibleError
from .._results.design import SparseDesign, make_design, under_gain
from .controller_forms import priced
from .costs.control_effort import ControlRatio
from .costs.goal import Goal
from .costs.h2_deviation import H2Deviation
from .costs.hinf_deviation import HinfDeviation
from .fitting.combination import Combination, WeightedSum
from .problem import Ending, Problem
from .specifications import keeping_finite, require_limits, searched
from .stages.infeasibility import no_start, refuse_fixed_modes, why_not

_RINF_WEIGHT = 0.5  # beside r2^2, by default
_RINF_ALONE = 50  # where there is no H2 norm, so that its stand-in only smooths the cost


@dataclass(frozen=True, eq=False, kw_only=True)
class Imitation(Problem):
    """Stay close to the reference, within the limits of any `specifications`.

    Attributes
    ----------
    loop : Loop
        The plant under the reference, in the units of the proof.
    cost_unit, on_peak : float
        The user's cost, ``h2_bound^2 + on_peak * hinf_bound``, is `cost_unit` times the search's.
    """

    loop: Loop
    specifications: tuple[Specification, ...]
    max_control: float | None
    cost_unit: float
    on_peak: float

    @property
    def combination(self) -> Combination:
        return WeightedSum(self.minimised, self.constraints)

    def gain(self, P: Array, *, to_prove: bool = True) -> Array:
        """With any hidden mode left exactly as it is, and the reference's scales on the states."""
        hidden_modes, K = self.plant.hidden_modes, P
        if to_prove and hidden_modes:
            K = self.structure.clip(hidden_modes.kept(K))
        scaled = in_reference_scales(K, self.first_guess, self.plant.order, self.structure)
        exposes_mode = scaled is not K and hidden_modes and not hidden_modes.are_kept_by(scaled)
        return K if exposes_mode else scaled

    def prepare_proof(self) -> None:
        _ = self.loop.proved_reference

    def prove(self, K: Array, work: Work) -> tuple[Certificate, GoalReport | None]:
        """Exactly as `certify` and `check_goals` would."""
        certificate = certificate_of(self.loop, K, work)
        if not self.specifications:
            return certificate, None
        plant, fresh = under_gain(self.plant, K), Work(work.tol, work.effort)
        return certificate, prove_goals([plant], self.specifications, fresh)

    def design(self, P: Array, K: Array, proof: Any, ending: Ending) -> SparseDesign:
        if self.loop.lacks_h2:
            ending = ending._replace(message=f"{ending.message}; it ran on H-infinity alone")
        certificate, goals = proof
        limits = self.structure, self.max_control, goals
        return make_design(self.plant, K, certificate, *ending, *limits)

    def cost_of(self, design: SparseDesign) -> float:
        return (0 if self.loop.lacks_h2 else design.h2_bound**2) + self.on_peak * design.hinf_bound

    def refuse_fixed_modes(self) -> None:
        refuse_fixed_modes(self.loop, self.structure)

    def no_start(self) -> InfeasibleError:
        return no_start(self.loop, self.structure)

    def why_not(self, budget: float) -> str:
        return why_not(self.loop, self.structure, budget)


def imitation_problem(given: Mapping[str, Any]) -> Imitation:
    """From the arguments that `sparsify` and `tradeoff` share, by name."""
    lambda1 = None if given["lambda1"] is None else as_number(given["lambda1"], "lambda1")
    effort, tol = (
        as_number(given["effort"], "effort"),
        as_number(given["tol"], "tol", positive=True),
    )
    specifications = () if given["goals"] is None else as_goals(given["goals"])
    require_limits(specifications)
    constraints: tuple[Goal, ...] = ()
    limit = None
    if given["max_control"] is not None:
        limit = as_number(given["max_control"], "max_control", positive=True)
        constraints = (ControlRatio(limit=limit),)

    on_network = given["delay"] is not None or given["survive"] is not False
    memory = MemoryLimit(given["max_memory"], peaks=lambda1 != 0, scenarios=on_network)
    wiring = Wiring(*(given[name] for name in Wiring._fields))
    plant = make_plant(given["sys"], given["K_ref"], given["unc"], wiring, memory=memory)
    structure = _structure(plant, given)
    plant = with_links(plant, given["groups"], given["delay"], given["survive"])
    loop = scaled_loop(plant)
    if specifications:
        structure = keeping_finite(structure, [plant], specifications)
    goal_loops, limited = searched([plant], specifications, first=1)
    if plant.hidden_modes:  # refuse at once the delays that no certificate could cover
        loop.with_delays(structure.allowed * 1.0)

    # The user's cost, h2_bound^2 + lambda1 * hinf_bound, is `unit` times r2^2 + weight * rinf.
    has_h2, needs_peak = not loop.lacks_h2, lambda1 != 0 or loop.lacks_h2
    peak = max(((needs_peak and loop.reference_hinf) or 1.0) * loop.units.hinf, TINY)
    if has_h2:
        unit = max(((loop.reference_h2 or 1.0) * loop.units.h2) ** 2, TINY)
        on_peak = _RINF_WEIGHT * unit / peak if lambda1 is None else lambda1
    else:
        unit, on_peak = peak / _RINF_ALONE, 1.0

    goals = H2Deviation(), HinfDeviation(weight=on_peak * peak / unit)
    return Imitation(
        loop=loop,
        loops=(for_search(loop), *goal_loops),
        structure=structure,
        counted=structure,
        first_guess=plant.K_ref,
        minimised=tuple(goal for goal in goals if goal.weight),
        constraints=constraints + limited,
        specifications=specifications,
        max_control=limit,
        effort=effort,
        tol=tol,
        cost_unit=unit,
        on_peak=on_peak,
    )


def _structure(plant: Plant, given: Mapping[str, Any]) -> Structure:
    quiet = given["max_control"] is not None
    structure = structure_for(plant, given["mask"], given["bounds"], given["groups"], quiet=quiet)
    if given["mask"] is None and plant.order:
        structure = _in_reference_form(structure, plant)
    structure = with_anchored_states(structure, plant.K_ref, plant.order)
    return priced(structure, given)


def _in_reference_form(structure: Structure, plant: Plant) -> Structure:
    """The controllers that roll off where the reference does, and integrate what it does.

    There is no feedthrough to a control, or from a measurement, that has none in the reference.
    An entry whose bounds exclude zero was asked for, and stays.
    """
    order = plant.order
    barred = mixing_entries(plant.K_ref, order, plant.sampled)
    direct = plant.K_ref[order:, order:] != 0
    barred[order:, order:] = ~np.outer(direct.any(axis=1), direct.any(axis=0))
    barred &= ~structure.forced
    low, high = (np.where(barred, 0.0, limit) for limit in (structure.low, structure.high))
    return replace(structure, low=low, high=high)
