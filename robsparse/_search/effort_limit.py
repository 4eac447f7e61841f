"""A limit on the control effort, as a factor on the cost that rises steeply beyond it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._analysis.effort import Effort
from .._analysis.nominal import h2_gradient, h2_square
from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.lazy import once
from .curvature import Term

_WIDTH = 0.03  # the excess that doubles the cost; less stalls a fit, and more strays further
_FIRST_ONSET = 0.995  # of the limit, so that a typical gain settles just inside it
_INSIDE = 1e-4  # how far below the limit a final gain is aimed


class Charge(NamedTuple):
    ratio: float
    factor: float
    slope: float  # of the factor, in the squared effort
    gradient: Callable[[], Array]  # of the factor, in K


FREE = Charge(np.nan, 1.0, 0.0, lambda: np.zeros(()))


class EffortLimit:
    def __init__(self, loop: Loop, limit: float) -> None:
        self._effort, self._step = Effort(loop), loop.step
        self.limit, self.onset = limit, _FIRST_ONSET * limit
        if not 0 < self._effort.reference < np.inf:
            size = (
                "infinite, since noise passes straight to u" if self._effort.reference else "zero"
            )
            raise ValueError(
                f"max_control is a share of the reference's effort, which is {size}; leave it out"
            )

    def __call__(self, K: Array) -> Charge:
        """For a gain that stabilises the nominal plant."""
        system, unit = self._effort.closed(K), self._effort.reference**2
        square, X = h2_square(system)
        ratio = (square / unit) ** 0.5
        if (excess := (ratio / self.onset - 1) / _WIDTH) <= 0:
            return FREE._replace(ratio=ratio)
        slope = excess / _WIDTH / self.onset / ratio / unit
        return Charge(ratio, 1 + excess**2, slope, once(lambda: slope * h2_gradient(system, X)))

    def curvature(self, K: Array, factor: float) -> Term:
        time = self._step, self._step and 1 / self._step
        return Term(self._effort.closed(K).matrices, K.shape, time, factor)

    def reset(self) -> None:
        self.onset = _FIRST_ONSET * self.limit

    def aim(self, ratio: float) -> bool:
        """Move the onset so that a gain which settled at `ratio` lands on the limit next time."""
        target = self.limit * (1 - _INSIDE)
        if ratio <= self.limit and (
            ratio >= target * (1 - 10 * _INSIDE)
            or ratio < self.onset * (1 - _INSIDE)
            or self.onset >= self.limit
        ):
            return False
        self.onset = min(self.onset * target / ratio, self.limit)
        return True
