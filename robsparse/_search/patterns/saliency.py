"""A gain's groups in the order of what each one's loss costs, if no other makes up for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._models.controllers.structure import Structure
from ..._numerics.support.arrays import Array
from ..fitting.case import Point


class Saliency:
    """`saved` and `lost` are the running totals of price and of cost."""

    def __init__(self, point: Point, curvature: Array, gains: Structure) -> None:
        self._point, self._gains = point, gains
        groups = np.setdiff1d(gains.groups_in(point.active), gains.groups_in(gains.forced))
        rises = abs(curvature) * point.K**2 / 2
        rises = np.bincount(gains.labels.ravel() + 1, rises.ravel(), gains.total + 1)[1 + groups]
        prices = np.ones(len(groups)) if gains.prices is None else gains.prices[groups]
        order = np.argsort(rises / prices, kind="stable")
        self._groups = groups[order]
        self.saved, self.lost = np.cumsum(prices[order]), np.cumsum(rises[order])

    def without(self, count: int) -> Point:
        """The pattern without the first groups, not yet evaluated."""
        gone = self._gains.needing(self._groups[:count])
        return replace(self._point, active=self._point.active & ~gone)

    def within(self, budget: float) -> Point:
        excess = self._gains.size(self._point.active) - budget
        return self.without(int(np.searchsorted(self.saved, excess)) + (excess > 0))
