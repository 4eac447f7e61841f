"""The problem of `sparsify` and `tradeoff`, in which the reference plays three parts.

It gives the controller's structure, it is the first guess, and its loop is the goals' target.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.state_scales import mixing_entries, with_anchored_states
from .._models.controllers.structure import Structure, structure_for, with_links, with_prices
from .._models.plants.memory import MemoryLimit
from .._models.plants.plant import Plant, Wiring, make_plant
from .._numerics.matrices.scaling import TINY
from .._numerics.support.arrays import as_number
from .._results.design import SparseDesign
from .costs.control_effort import ControlRatio
from .costs.goal import Goal
from .costs.h2_deviation import H2Deviation
from .costs.hinf_deviation import HinfDeviation
from .problem import Problem

_RINF_WEIGHT = 0.5  # beside r2^2, by default
_RINF_ALONE = 50  # where there is no H2 norm, so that its stand-in only smooths the cost


def imitation_problem(given: Mapping[str, Any]) -> Problem:
    """From the arguments that `sparsify` and `tradeoff` share, by name."""
    lambda1 = None if given["lambda1"] is None else as_number(given["lambda1"], "lambda1")
    effort, tol = (
        as_number(given["effort"], "effort"),
        as_number(given["tol"], "tol", positive=True),
    )
    constraints: tuple[Goal, ...] = ()
    if given["max_control"] is not None:
        limit = as_number(given["max_control"], "max_control", positive=True)
        constraints = (ControlRatio(limit=limit),)

    on_network = given["delay"] is not None or given["survive"] is not False
    memory = MemoryLimit(given["max_memory"], peaks=lambda1 != 0, scenarios=on_network)
    wiring = Wiring(*(given[name] for name in Wiring._fields))
    plant = make_plant(given["sys"], given["K_ref"], given["unc"], wiring, memory=memory)
    structure = _structure(plant, given)
    loop = scaled_loop(with_links(plant, given["groups"], given["delay"], given["survive"]))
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

    def cost_of(design: SparseDesign) -> float:
        return (design.h2_bound**2 if has_h2 else 0) + on_peak * design.hinf_bound

    goals = H2Deviation(), HinfDeviation(weight=on_peak * peak / unit)
    minimised = tuple(goal for goal in goals if goal.weight)
    remark = "" if has_h2 else "; it ran on H-infinity alone"
    return Problem(
        loop, structure, plant.K_ref, minimised, constraints, effort, tol, cost_of, unit, remark
    )


def _structure(plant: Plant, given: Mapping[str, Any]) -> Structure:
    quiet = given["max_control"] is not None
    structure = structure_for(plant, given["mask"], given["bounds"], given["groups"], quiet=quiet)
    if given["mask"] is None and plant.order:
        structure = _in_reference_form(structure, plant)
    structure = with_anchored_states(structure, plant.K_ref, plant.order)
    if given["price"] is None and given["max_price"] is None:
        return structure
    return with_prices(structure, given["price"], limiting=given["nnz"] is None)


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
