"""The three conditions that a pole goal can put: on damping, on decay and on frequency."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._models.goals.specifications import PoleGoal
from ..._numerics.support.arrays import Array
from ..cells.regions import Fast, Region, Slow, Underdamped
from ..cells.response import Unproved


def split_pole_goal(goal: PoleGoal) -> list[PoleGoal]:
    """One goal for each condition. A goal that has none asks for a decay of zero."""
    band = "" if goal.band is None else f" from {goal.band[0]:g} to {goal.band[1]:g} rad/s"
    parts = []
    if goal.damping:
        parts.append(PoleGoal(damping=goal.damping, band=goal.band, name=f"damping{band}"))
    if goal.decay:
        parts.append(PoleGoal(decay=goal.decay, band=goal.band, name=f"decay{band}"))
    if goal.max_frequency < np.inf:
        parts.append(PoleGoal(max_frequency=goal.max_frequency, name="pole frequency"))
    if len(parts) < 2:
        return [replace(part, name=goal.name) for part in parts] or [goal]
    if goal.name.startswith(
        ("decay and ", "damping and ", "decay, damping")
    ):  # the user gave it no name
        return parts
    return [replace(part, name=f"{goal.name}: {part.name}") for part in parts]


class Condition(ABC):
    """One condition on the poles. Its merit is in the user's units, and larger is better."""

    best = np.inf  # the merit of a band without poles

    def __init__(self, limit: float, band: tuple | None, rate: float, step: float) -> None:
        """The `limit` is on the figure, and `rate` takes a scaled pole to rad/s."""
        self.limit, self.band = limit, np.array(band or (0.0, np.inf)) / rate
        self._rate, self._step = rate, step

    def figure(self, merit: float) -> float:
        """The figure of a merit, and also the merit of a figure."""
        return float(merit)

    @abstractmethod
    def merits(self, poles: Array) -> Array:
        """Of scaled poles."""

    @abstractmethod
    def region(self, figure: float) -> Region:
        """The poles that are no better than this."""


class _Damping(Condition):
    """The least damping ratio."""

    best = 1.0

    def merits(self, poles: Array) -> Array:
        return np.sin(np.arctan2(-poles.real, abs(poles.imag)))

    def region(self, figure: float) -> Region:
        if not figure < 1:
            raise Unproved
        return Underdamped(self.band[0], self.band[1], self._step, figure)


class _Decay(Condition):
    """The least decay rate."""

    def merits(self, poles: Array) -> Array:
        return -poles.real * self._rate

    def region(self, figure: float) -> Region:
        return Slow(self.band[0], self.band[1], self._step, figure / self._rate)


class _Frequency(Condition):
    """The highest natural frequency, whose reciprocal is the merit."""

    def figure(self, merit: float) -> float:
        return float(1 / merit) if merit else np.inf

    def merits(self, poles: Array) -> Array:
        return 1 / (abs(poles) * self._rate)

    def region(self, figure: float) -> Region:
        return Fast(figure / self._rate, np.inf, self._step)


def condition_of(goal: PoleGoal, rate: float, step: float) -> Condition:
    """For a goal with one condition."""
    (goal,) = split_pole_goal(goal)
    if goal.damping:
        return _Damping(goal.damping, goal.band, rate, step)
    if goal.max_frequency < np.inf:
        return _Frequency(goal.max_frequency, None, rate, step)
    return _Decay(goal.decay, goal.band, rate, step)
