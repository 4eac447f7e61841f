"""How the two bounds make one cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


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
        # Even without a limit of its own, r2 keeps a little weight: it is smooth, and it sees the
        # frequencies between the samples.
        max_r2, max_rinf = min(self.limits[0], 30 * self.limits[1]), self.limits[1]
        a, b = r2_square / max_r2**2, (rinf / max_rinf) ** 2
        if (top := max(a, b)) == 0:
            return 0.0, 1 / max_r2**2, 0.0
        norm = top * ((a / top) ** 12 + (b / top) ** 12) ** (1 / 12)
        in_a, in_b = (a / norm) ** 11 + 0.01, (b / norm) ** 11
        return norm + 0.01 * a, in_a / max_r2**2, in_b * 2 * rinf / max_rinf**2
