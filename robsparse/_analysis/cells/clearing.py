"""Refining cells that must each be cleared of poles, when a goal leaves them little room."""

from __future__ import annotations

import numpy as np

from .band_cells import BandCells
from .bands import Bands
from .refining import Request

_SLENDER = 8  # the most by which a cell's sides may differ, each as a share of its range


class Clearing(Bands):
    """The search for a proof of stability on these cells, which may lie on a region's boundary.

    Before the delays' axes come those of `gains` blocks, one for each delay, as in `BoundaryCells`.
    Such a block is narrowed by halving its delay.
    """

    def __init__(self, cells: BandCells, gains: int = 0) -> None:
        self._begin(cells)
        self._lengths = np.ptp(cells.ranges, axis=1)
        self._halved = np.arange(len(self._lengths))  # the side to halve for each block
        self._halved[len(self._halved) - 2 * gains :][:gains] += gains

    def _axes(self, cells: list[int], request: Request) -> dict[int, int]:
        """Where multipliers nearly exist, they may blame one side for ever. Others get a turn."""
        axes = super()._axes(cells, request)
        for cell in [cell for cell, axis in axes.items() if axis]:
            side = self._halved[axes[cell] - 1]
            shares = np.ptp(self.tree.boxes[cell][1:], axis=1) / self._lengths
            widest = self._halved[shares[self._halved].argmax()]
            if _SLENDER * shares[side] <= shares[widest]:
                side = widest
            axes[cell] = 1 + int(side)
            if not self.tree.wide([cell])[0, 1 + side]:
                del axes[cell]
        return axes
