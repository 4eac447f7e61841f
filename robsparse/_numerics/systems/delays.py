"""A filter that holds the recent past, so that any delay up to the longest is a static gain."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ..matrices.state_space import Matrices
from ..support.arrays import Array
from .time_domain import tustin

_LEAST_ORDER = 3  # lower misjudges the phase at the loop's bandwidth


class DelayApproximation:
    """The state is a Legendre series, which at the longest delay makes a Pade filter.

    A delay of at most `most` steps gets an exact shift register instead.
    """

    def __init__(self, span: float, bandwidth: float, step: float, most: int) -> None:
        self._span, self._step = span, step
        self._is_exact = bool(step) and span <= most * step
        if self._is_exact:
            self.order = order = round(span / step)
            one, C = np.eye(order), np.eye(1, order)
            self.filter = Matrices((np.eye(order, k=1) - one) / step, one / step, C, 0 * C)
        else:
            self.order = order = int(np.clip(np.ceil(2 + bandwidth * span), _LEAST_ORDER, most))
            i, j = np.indices((order, order))
            A = (2 * j + 1) * np.where(j < i, -1.0, -((-1.0) ** (i - j))) / span
            C = (2 * j[:1] + 1) * (-1.0) ** j[:1]
            self.filter = tustin(Matrices(A, np.eye(order) / span, C, 0 * C), -step)

    def taps(self, delays: Array) -> Array:
        """Along a last axis, the weights on the filter's inputs for each delay above zero."""
        if self._is_exact:
            return 1.0 * (np.round(delays / self._step)[..., None] == np.arange(1, self.order + 1))
        series = legendre.legvander(2 * delays / self._span - 1, self.order - 1)
        return series * (delays > 0)[..., None]
