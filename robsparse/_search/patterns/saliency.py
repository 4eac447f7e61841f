"""A gain's groups in the order of what each one's loss costs, if no other makes up for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._models.controllers.structure import Structure
from ..._numerics.support.arrays import Array
from ..fitting.case import Point


class Saliency:
    """`saved` and `lost` are the running totals of price and of cost."""

    def __init__(self, point: Point, curvature: Array, structure: Structure) -> None:
        self._point, self._structure = point, structure
        groups = np.setdiff1d(
            structure.groups_in(point.active), structure.groups_in(structure.forced)
        )
        rises = abs(curvature) * point.K**2 / 2
        rises = np.bincount(structure.labels.ravel() + 1, rises.ravel(), structure.total + 1)[
            1 + groups
        ]
        prices = np.ones(len(groups)) if structure.prices is None else structure.prices[groups]
        order = np.argsort(rises / prices, kind="stable")
        self._groups = groups[order]
        self.saved, self.lost = np.cumsum(prices[order]), np.cumsum(rises[order])

    def without(self, count: int) -> Point:
        """The pattern without the first groups, not yet evaluated."""
        gone = self._structure.needing(self._groups[:count])
        return replace(self._point, active=self._point.active & ~gone)

    def within(self, budget: float) -> Point:
        excess = self._structure.size(self._point.active) - budget
        return self.without(int(np.searchsorted(self.saved, excess)) + (excess > 0))
