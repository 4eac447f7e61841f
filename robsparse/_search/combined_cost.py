"""How the two bounds make one cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array

_ORDER = 12  # of the smooth maximum; lower blurs which limit binds, and higher makes a kink
# r2 always keeps a little weight: it is smooth, and it sees the frequencies between the samples.
# With more it competes with the limit on rinf; with less, peaks grow unseen.
_R2_WEIGHT = 0.01
_LOOSEST_R2 = 30  # r2's limit is at most this many times rinf's


def smooth_maximum(values: Sequence[float], order: float) -> tuple[float, Array]:
    """The norm of this order, and its slope in each value. A negligible slope is zero."""
    if len(values) < 2 or not (top := max(values)) > 0:
        return max(values, default=0.0), np.eye(1, len(values))[0]
    norm = top * float(((np.array(values) / top) ** order).sum() ** (1 / order))
    slopes = (np.array(values) / norm) ** (order - 1)
    return norm, slopes * (slopes > 1e-5)


@dataclass(frozen=True)
class Blend:
    """``r2^2 + weight * rinf``; or, with `limits`, the squared smooth maximum of the ratios."""

    weight: float = 0.0
    limits: tuple[float, float] | None = None

    @property
    def uses_hinf(self) -> bool:
        return self.limits[1] < np.inf if self.limits else self.weight > 0

    def __call__(self, r2_square: float, rinf: float) -> tuple[float, float, float]:
        """The cost, and its derivatives in the two arguments."""
        if self.limits is None:
            return r2_square + self.weight * rinf, 1.0, self.weight
        max_r2, max_rinf = min(self.limits[0], _LOOSEST_R2 * self.limits[1]), self.limits[1]
        a, b = r2_square / max_r2**2, (rinf / max_rinf) ** 2
        if (top := max(a, b)) == 0:
            return 0.0, 1 / max_r2**2, 0.0
        norm = top * ((a / top) ** _ORDER + (b / top) ** _ORDER) ** (1 / _ORDER)
        in_a, in_b = (a / norm) ** (_ORDER - 1) + _R2_WEIGHT, (b / norm) ** (_ORDER - 1)
        return norm + _R2_WEIGHT * a, in_a / max_r2**2, in_b * 2 * rinf / max_rinf**2
