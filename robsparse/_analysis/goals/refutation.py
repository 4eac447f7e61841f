"""The independent check of a goal's outcome, on loops without delay. It can only refute."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._models.goals.specifications import MarginGoal, NormGoal
from ..._models.plants.plant import Plant
from ..._models.scaled.perturbations import Deltas
from ..checks.spot_check import (
    NOMINAL,
    Sample,
    extremes,
    located_poles,
    refute_loop,
    refute_margin,
)
from .cases import GoalLoop
from .conditions import Condition
from .outcome import Outcome


def refutation(loop: GoalLoop, condition: Condition, outcome: Outcome) -> str:
    """What the user's own model holds against a bound; empty if nothing."""
    plant, goal, bound = loop.plant, condition.goal, outcome.bound
    if not condition.badness(outcome.attained) <= condition.badness(bound):
        return "an admissible loop is beyond the bound"
    samples = [NOMINAL, *extremes(plant.blocks)]
    if outcome.delta is not None and outcome.delta.any():
        deltas = Deltas(loop.closed.channels)
        samples.append(Sample(deltas.values(outcome.delta), deltas.for_user(outcome.delta)))
    if isinstance(goal, NormGoal):
        return refute_loop(plant, samples, {goal.norm: bound})
    if isinstance(goal, MarginGoal):
        return refute_margin(plant, samples, bound)
    if any(_has_pole_beyond(plant, sample, condition, bound, goal.band) for sample in samples):
        return "an admissible loop has a pole beyond the bound"
    return refute_loop(plant, samples, {})


def _has_pole_beyond(
    plant: Plant, sample: Sample, condition: Condition, bound: float, band: Sequence[float] | None
) -> bool:
    """Whether some pole is in the band and worse than the bound, all around its error's circle."""
    poles, errors = located_poles(plant, sample)
    is_located = errors < abs(poles + plant.sampled) / 2
    around = np.exp(2j * np.pi * np.arange(8) / 8)
    s = poles[is_located, None] + errors[is_located, None] * around
    if plant.sampled:
        s = np.log(1 + s) / float(plant.dt)
    figures = {"damping": -s.real / abs(s), "decay": -s.real, "frequency": abs(s)}
    is_worse = condition.badness(figures[condition.figure]) > condition.badness(bound)
    low, high = band or (0, np.inf)
    return bool((is_worse & (low < abs(s)) & (abs(s) < high)).all(axis=1).any())
