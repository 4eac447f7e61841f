"""How the goals' costs make one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.support.arrays import Array
from ..costs.goal import Goal


@dataclass(frozen=True)
class _Penalty:
    """A constraint multiplies the cost by ``1 + (excess / width)^2``, beyond an onset."""

    width: float = 0.03
    onset: float = 0.995  # of the limit, so that a typical gain settles just inside it


_PENALTY = _Penalty()


def smooth_maximum(values: Sequence[float], order: float) -> tuple[float, Array]:
    """The norm of this order, and its slope in each value. A negligible slope is zero."""
    top = max(values, default=0.0)
    if len(values) < 2 or not top > 0:
        return top, np.eye(1, len(values))[0]
    norm = top * float(((np.array(values) / top) ** order).sum() ** (1 / order))
    slopes = (np.array(values) / norm) ** (order - 1)
    return norm, slopes * (slopes > 1e-5)


@dataclass(frozen=True)
class Combination(ABC):
    """Some goals to minimise, and others to keep within their limits by a penalty.

    The first goal is smooth, has a model of its curvature, and is finite only where the loop is
    stable. It is evaluated in every scenario, and ranks them.
    """

    minimised: tuple[Goal, ...]
    constraints: tuple[Goal, ...] = ()
    shifts: tuple[float, ...] = ()  # factors on the onsets, if they have been moved
    least_cost: float = 1e-4  # that a penalty multiplies, so that a cost of zero still feels it

    @property
    def goals(self) -> tuple[Goal, ...]:
        return self.minimised + self.constraints

    @property
    def onsets(self) -> Array:
        limits = np.array([goal.limit for goal in self.constraints])
        return np.minimum(_PENALTY.onset * limits * (self.shifts or 1), limits)

    @property
    @abstractmethod
    def negligible(self) -> float:
        """The cost below which pruning need not be careful."""

    @abstractmethod
    def _unconstrained(self, costs: Array) -> tuple[float, Array]:
        """Of the minimised goals alone."""

    def adjusted(self, figures: Sequence[float]) -> Combination | None:
        """For a gain that settled at these figures to land on its limits; None if it has."""
        limits, onsets = np.array([goal.limit for goal in self.constraints]), self.onsets
        reached, aim = np.array(figures[len(self.minimised) :]), (1 - 1e-4) * limits
        if (reached > 1.2 * limits).any():  # a cost near zero has outweighed the penalty
            return replace(self, least_cost=30 * self.least_cost)
        is_held_back = (reached >= (1 - 1e-4) * onsets) & (onsets < limits)
        moves = (reached > limits) | (is_held_back & (reached < (1 - 1e-3) * aim))
        if not moves.any():
            return None
        moved = np.where(moves, onsets * aim / reached, onsets)
        return replace(self, shifts=tuple(moved / (_PENALTY.onset * limits)))

    def __call__(self, costs: Sequence[float]) -> tuple[float, Array]:
        """The whole cost, and its slope in each goal's."""
        count = len(self.minimised)
        plain, slopes = self._unconstrained(np.array(costs[:count]))
        if not self.constraints:
            return plain, slopes
        powers = np.array([goal.power for goal in self.constraints])
        ratios = np.array(costs[count:]) ** (1 / powers) / self.onsets
        excess = np.maximum(ratios - 1, 0) / _PENALTY.width
        penalty, charged = float(excess @ excess), plain + self.least_cost
        in_costs = 2 * excess / _PENALTY.width * ratios / powers / np.maximum(costs[count:], 1e-300)
        return plain + charged * penalty, np.append((1 + penalty) * slopes, charged * in_costs)


class WeightedSum(Combination):
    """Each cost times its goal's weight."""

    @property
    def negligible(self) -> float:
        return sum(goal.weight * goal.negligible for goal in self.minimised)

    def _unconstrained(self, costs: Array) -> tuple[float, Array]:
        weights = np.array([goal.weight for goal in self.minimised])
        return float(weights @ costs), weights


class LargestRatio(Combination):
    """The smooth maximum of each figure's squared ratio to its limit.

    The first goal always keeps a little weight, because it is smooth and no sample can miss it.
    """

    negligible = 0.1

    def _unconstrained(self, costs: Array) -> tuple[float, Array]:
        limits = np.array([goal.limit for goal in self.minimised])
        limits[0] = min(limits[0], 30 * limits.min())
        exponents = np.array([2 / goal.power for goal in self.minimised])
        ratios, first = costs**exponents / limits**2, 0.01 * np.eye(len(costs))[0]
        largest, in_ratios = smooth_maximum(ratios.tolist(), order=12)
        slopes = (in_ratios + first) * exponents * costs ** (exponents - 1) / limits**2
        return largest + float(first @ ratios), slopes
