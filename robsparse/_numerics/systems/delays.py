"""The one model of a delay: a filter on whose inputs any delay up to the longest is a static gain.

It serves to find a worst case and to design, and never to prove.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag

from ..matrices.state_space import Matrices
from ..support.arrays import Array
from .time_domain import tustin

_LEAST_ORDER = 3


class DelayApproximation:
    """A `filter` with `order` states, as many inputs and one output, for delays up to `span`.

    With the inputs ``taps(tau) * u(t)``, its output is about ``u(t - tau)``. The state is a
    Legendre series, which at the longest delay makes a Pade filter. The order grows with the phase
    at `bandwidth`, up to `most`. A span of at most `most` steps gets an exact shift register.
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


class DelayLine:
    """A filter before each input of a plant that may be driven late.

    A gain K whose entry (i, j) is late by ``delays[i, j]`` acts on the plant as the static gain
    ``K[rows] * taps(delays)`` does on ``before(plant)``. That longer gain has K's own rows, with
    the entries that are on time, and then a row for each input of each filter.
    """

    def __init__(self, longest: Array, bandwidth: float, step: float, most: int) -> None:
        """For delays up to `longest`, which is shaped like K and is not all zero."""
        self._inputs = len(longest)
        self._late = np.flatnonzero(longest.any(axis=1))
        spans = longest[self._late].max(axis=1)
        self._filters = [DelayApproximation(span, bandwidth, step, most) for span in spans]
        orders = [each.order for each in self._filters]
        self.rows = np.append(np.arange(self._inputs), np.repeat(self._late, orders))

    def before(self, plant: Matrices) -> Matrices:
        """A plant whose last inputs K drives, with the filters' states and inputs after its own."""
        A, B, C, D = plant
        filters = zip(*(each.filter for each in self._filters), strict=True)
        Af, Bf, Cf, Df = (block_diag(*blocks) for blocks in filters)
        Bu, Du = B[:, self._late - self._inputs], D[:, self._late - self._inputs]
        return Matrices(
            np.block([[A, Bu @ Cf], [np.zeros((len(Af), len(A))), Af]]),
            np.block([[B, Bu @ Df], [np.zeros((len(Af), B.shape[1])), Bf]]),
            np.hstack([C, Du @ Cf]),
            np.hstack([D, Du @ Df]),
        )

    def taps(self, delays: Array) -> Array:
        """The factors on ``K[rows]``, for delays that are shaped like K."""
        pairs = zip(self._filters, delays[self._late], strict=True)
        return np.vstack([delays == 0, *(each.taps(row).T for each, row in pairs)])
