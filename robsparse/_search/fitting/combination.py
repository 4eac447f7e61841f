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

    A loop's first goal has a model of its curvature, and is finite only where that loop is
    stable. It is evaluated in every scenario, and ranks them. Each of the `surcharges` multiplies
    the whole by one plus its own cost.
    """

    minimised: tuple[Goal, ...]
    constraints: tuple[Goal, ...] = ()
    surcharges: tuple[Goal, ...] = ()
    shifts: tuple[float, ...] = ()  # factors on the onsets, if they have been moved
    least_cost: float = 1e-4  # that a penalty multiplies, so that a cost of zero still feels it

    @property
    def goals(self) -> tuple[Goal, ...]:
        return self.minimised + self.constraints + self.surcharges

    def constrained(self, figures: Sequence[float]) -> Array:
        """Of all goals' figures or costs, those of the constraints."""
        return np.array(figures[len(self.minimised) :][: len(self.constraints)])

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

    def is_enough(self, cost: float) -> bool:
        """Whether no lower cost is worth seeking."""
        return False

    def adjusted(self, figures: Sequence[float]) -> Combination | None:
        """For a gain that settled at these figures to land on its limits; None if it has."""
        limits, onsets = np.array([goal.limit for goal in self.constraints]), self.onsets
        reached, aim = self.constrained(figures), (1 - 1e-4) * limits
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
        count = len(self.minimised) + len(self.constraints)
        cost, slopes = self._penalised(costs[:count])
        factor = 1 + sum(costs[count:])
        return cost * factor, np.append(slopes * factor, np.full(len(self.surcharges), cost))

    def _penalised(self, costs: Sequence[float]) -> tuple[float, Array]:
        plain, slopes = self._unconstrained(np.array(costs[: len(self.minimised)]))
        if not self.constraints:
            return plain, slopes
        limited = self.constrained(costs)
        powers = np.array([goal.power for goal in self.constraints])
        ratios = limited ** (1 / powers) / self.onsets
        excess = np.maximum(ratios - 1, 0) / _PENALTY.width
        penalty, charged = float(excess @ excess), plain + self.least_cost
        in_costs = 2 * excess / _PENALTY.width * ratios / powers / np.maximum(limited, 1e-300)
        return plain + charged * penalty, np.append((1 + penalty) * slopes, charged * in_costs)


@dataclass(frozen=True)
class Largest(Combination):
    """The largest figure. Below `enough` the cost is flat, so that only the surcharges count."""

    enough: float = 0.0

    negligible = 0.0

    def is_enough(self, cost: float) -> bool:
        return cost < 1.05 * self.enough

    def _unconstrained(self, costs: Array) -> tuple[float, Array]:
        exponents = np.array([1 / goal.power for goal in self.minimised])
        figures = costs**exponents
        largest, slopes = smooth_maximum([*figures, self.enough], order=200)
        return largest, slopes[:-1] * exponents * figures / np.maximum(costs, 1e-300)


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
