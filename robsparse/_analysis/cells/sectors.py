"""Where each scalar block's ``w / v`` lies on a cell: on a segment, or on an arc.

For a real delta in [a, b], the vectors ``p = w - a v`` and ``q = b v - w`` point the same way. A
delay has ``w = (exp(-j phi) - 1) v``. By the inscribed angle theorem, the same then holds for the
ends of the arc, once q is turned by half of its length.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array

# At a whole turn p and q coincide. So an arc stops this short of both ends, and on the rest of the
# circle ``Re(p* Z q)`` may fall below zero, by `_LEAK` times ``v* D v``.
_GAP = 0.02
_LEAK = 1.01 * _GAP**2


class Sectors(NamedTuple):
    """For each cell and scalar block, a set that holds ``w / v`` all over the cell.

    Each array is shaped (cells, blocks). The real parameters come first, and then the delays.
    """

    ends: Array  # with a last axis for the two ends: of delta, or of the phase
    is_arc: Array
    leak: Array  # `_LEAK` where the phase goes all the way round, and otherwise zero
    needs_disc: Array  # at infinity, stability also asks for every factor inside the circle

    @classmethod
    def of(cls, boxes: Array, phases: Array, at_infinity: Array) -> Sectors:
        """`phases` has each delay's largest phase at the two ends of each band."""
        ends, is_arc = boxes.copy(), np.zeros(boxes.shape[:2], bool)
        count = phases.shape[1]
        if count:
            is_arc[:, -count:] = True
            ends[:, -count:] *= np.minimum(phases, 2 * np.pi) * (1 + 1e-12 * np.array([-1, 1]))
        needs_disc = is_arc & at_infinity[:, None]
        whole = needs_disc | is_arc & (np.ptp(ends, axis=2) > 2 * (np.pi - _GAP))
        ends[whole] = _GAP, 2 * np.pi - _GAP
        return cls(ends, is_arc, _LEAK * whole, needs_disc)

    def _point(self, place: Array) -> Array:
        return np.where(self.is_arc, np.expm1(-1j * place), place) if self.is_arc.any() else place

    @property
    def reach(self) -> Array:
        """About the largest ``|w / v|``."""
        return np.where(self.is_arc, np.minimum(self.ends[..., 1], 2), abs(self.ends).max(axis=2))

    def pair(self, v: Any, w: Any, owner: Array) -> tuple[Any, Any]:
        """p and q, for arrays or balls shaped (cells, points, channels, columns)."""
        parts: list[Any] = [
            self._point(self.ends[..., end])[:, None, owner, None] for end in (0, 1)
        ]
        if not self.is_arc.any():
            return w - v * parts[0], v * parts[1] - w
        parts.append(np.exp(0.5j * np.ptp(self.ends, axis=2) * self.is_arc)[:, None, owner, None])
        if isinstance(v, Ball):
            parts = [Ball(part, 8 * EPS * abs(part)) for part in parts]
        return w - v * parts[0], (v * parts[1] - w) * parts[2]

    def nearest(self, ratios: Array) -> tuple[Array, Array]:
        """The admissible deltas or phases nearest to these ``w / v``, and their own ``w / v``."""
        middle = self.ends.mean(axis=2)
        phases = middle - np.angle((1 + ratios) * np.exp(1j * middle))
        places = np.clip(np.where(self.is_arc, phases, ratios.real), *np.moveaxis(self.ends, 2, 0))
        return places, self._point(places)
