"""What a proof on bands of frequency is to show."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from ..._numerics.support.arrays import Array


class Goal(StrEnum):
    """Each cell proves ``|z|^2 <= d* Y d``, and the goal says how Y is measured.

    Stability has no d, so a cell's bound is zero where it is proved. H-infinity is the largest
    eigenvalue of Y at any frequency, and H2 is the integral of its trace. All are squared.
    """

    STABILITY = "stability"
    HINF = "hinf"
    H2 = "h2"

    def measure(self, Y: Array) -> Array:
        """One number for each cell, from Y at points of its band: shaped (cells, points, d, d)."""
        if self == Goal.HINF and Y.shape[-1]:
            return np.linalg.eigvalsh(np.nan_to_num(Y)).max(axis=(1, 2))
        return np.einsum("blii->bl", Y).real.mean(axis=1)

    def enough(self, level: float) -> float:
        """How low one cell must be for the whole to reach `level`. In a sum every cell counts."""
        return 0.0 if self == Goal.H2 else level
