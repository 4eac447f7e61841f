"""The rows of a report: one figure of the loop for each, and the limit that it must keep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._models.goals.specifications import MarginGoal, NormGoal, PoleGoal, Specification
from .poles import split_pole_goal

LARGER_IS_BETTER = ("disk", "damping", "decay")


class Condition(NamedTuple):
    """One goal, or one of the things that a pole goal asks for."""

    source: int  # the index of the goal that it comes from
    goal: Specification
    figure: str  # "h2", "hinf", "disk", "damping", "decay" or "frequency"
    limit: float | None

    @property
    def unproved(self) -> float:
        """The figure of an unstable loop, and the bound where nothing is proved."""
        return {"disk": 0.0, "damping": -1.0, "decay": -np.inf}.get(self.figure, np.inf)

    @property
    def ideal(self) -> float:
        """A figure that no loop betters."""
        return np.inf if self.figure in LARGER_IS_BETTER else 0.0

    def badness(self, value: Any) -> Any:
        """The figure with the sign that makes larger worse."""
        return -value if self.figure in LARGER_IS_BETTER else value


def conditions_of(goals: Sequence[Specification]) -> list[Condition]:
    found = []
    for index, goal in enumerate(goals):
        if isinstance(goal, NormGoal):
            found.append(Condition(index, goal, goal.norm, goal.limit))
        elif isinstance(goal, MarginGoal):
            found.append(Condition(index, goal, "disk", goal.disk))
        else:
            found += [Condition(index, part, *_asked(part)) for part in split_pole_goal(goal)]
    return found


def _asked(goal: PoleGoal) -> tuple[str, float]:
    if goal.damping:
        return "damping", goal.damping
    if goal.max_frequency < np.inf:
        return "frequency", goal.max_frequency
    return "decay", goal.decay
