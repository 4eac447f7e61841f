"""Refining the cells on a region's boundary. `boundary_cells` proves each of them."""

from __future__ import annotations

from .bands import Bands
from .boundary_cells import BoundaryCells
from .refining import Request


class Boundaries(Bands):
    """The search for a proof that no pole crosses the boundary."""

    def __init__(self, cells: BoundaryCells) -> None:
        self._begin(cells)
        self._links = cells.links

    def _axes(self, cells: list[int], request: Request) -> dict[int, int]:
        """A delay's gain is narrowed by halving that delay."""
        axes = {}
        for cell, axis in super()._axes(cells, request).items():
            wide = self.tree.wide([cell])[0]
            is_gain = self._links < len(wide) - axis <= 2 * self._links
            own = axis + self._links if is_gain else axis
            if wide[own]:
                axes[cell] = own
        return axes
