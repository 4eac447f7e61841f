"""The user's goals, as loops and goals of the search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._analysis.scaled_loop import Loop, scaled_loop
from .._models.controllers.controller import with_exact_integrators
from .._models.controllers.structure import Structure, passing_noise
from .._models.goals.goal_plant import goal_plant, require_finite
from .._models.goals.specifications import (
    MarginGoal,
    NormGoal,
    PoleGoal,
    Specification,
    has_integrator,
    is_minimised,
)
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array
from .costs.pole_region import PoleRegion
from .costs.specified import DiskMargin, H2Norm, HinfNorm, Specified


def searched(
    plants: Sequence[Plant], specifications: Sequence[Specification], first: int = 0
) -> tuple[tuple[Loop, ...], tuple[Specified, ...]]:
    """A loop for each goal on each plant, numbered from `first`; and the goals on them.

    Those without a limit share one unit, so that the largest of them is the user's largest.
    """
    loops: list[Loop] = []
    goals: list[Specified] = []
    common_unit = None
    for index, given in enumerate(specifications):
        own = tuple(range(first + len(loops), first + len(loops) + len(plants)))
        loops += [_loop_for(plant, given) for plant in plants]
        if isinstance(given, PoleGoal):
            goals.append(PoleRegion(limit=1, loops=own, index=index, region=given))
        elif isinstance(given, MarginGoal):
            goals.append(DiskMargin(limit=1, loops=own, index=index, unit=1 / given.disk))
        else:
            kind = H2Norm if given.norm == "h2" else HinfNorm
            if given.limit is None:
                common_unit = common_unit or float(getattr(loops[-1].units, given.norm))
                goals.append(kind(loops=own, index=index, unit=common_unit))
            else:
                goals.append(kind(limit=1, loops=own, index=index, unit=given.limit))
    return tuple(loops), tuple(goals)


def _loop_for(plant: Plant, given: Specification) -> Loop:
    """With every block taken as constant. The proof makes up for that, by tighter limits."""
    blocks = tuple(replace(block, constant=True) for block in plant.blocks)
    loop = scaled_loop(goal_plant(replace(plant, blocks=blocks), given))
    directions = loop.hidden_modes.V if loop.hidden_modes else None
    return replace(loop, hidden_modes=None, hidden_directions=directions)


def require_limits(specifications: Sequence[Specification]) -> None:
    for given in filter(is_minimised, specifications):
        raise ValueError(
            f"{given.name} has no limit, but sparsify minimises the deviation; give it a limit, "
            "or use tune"
        )


def noisy_entries(
    plants: Sequence[Plant], specifications: Sequence[Specification], allowed: Array
) -> Array:
    """The entries that must be zero, since they would give an H2 goal a feedthrough."""
    barred = np.zeros(allowed.shape, bool)
    for given in specifications:
        if not (isinstance(given, NormGoal) and given.norm == "h2"):
            continue
        for plant in plants:
            require_finite(plant, given)
            own = replace(goal_plant(plant, given), K_ref=0 * plant.K_ref)
            barred |= passing_noise(own, allowed, quiet=False)
    return barred


def keeping_finite(
    structure: Structure, plants: Sequence[Plant], specifications: Sequence[Specification]
) -> Structure:
    """With the entries held that keep every goal finite.

    An integrator that cancels a weight's stays as it is, with all that feeds it.
    """
    plant = plants[0]
    held = noisy_entries(plants, specifications, structure.allowed)
    values = np.zeros(held.shape)
    if any(map(has_integrator, specifications)):
        order = plant.order
        K, exact = with_exact_integrators(plant.K_ref, order, plant.sampled, order and plant.rate)
        rows = exact.all(axis=1) | exact[:, :order].all(axis=1) & (np.arange(len(K)) < order)
        held[rows], values[rows] = True, K[rows]
    for i, j in np.argwhere(held & (structure.clip(values) != values)):
        raise ValueError(
            f"mask or bounds forbids K[{i}, {j}] = {values[i, j]:.6g}, which keeps the goals "
            "finite; allow that value"
        )
    low, high = (np.where(held, values, limit) for limit in (structure.low, structure.high))
    return replace(structure, low=low, high=high)
