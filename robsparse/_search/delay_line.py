"""A filter before the controls, on whose inputs any delay up to the longest is a static gain.

Its state holds the recent past as a Legendre series; at the longest delay it is a Pade filter. A
short delay in discrete time gets an exact shift register instead.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from .._numerics.arrays import Array
from .._numerics.state_space import Matrices
from .._numerics.time_domain import tustin

_ORDERS = (3, 8)  # lower misjudges the phase at the loop's bandwidth; higher slows every step


class DelayLine:
    def __init__(self, longest: Array, bandwidth: float, step: float) -> None:
        """For the delays `longest`, shaped like the gain, in a loop of this bandwidth."""
        self._rows, self._span, self._step = (
            np.flatnonzero(longest.any(axis=1)),
            longest.max(),
            step,
        )
        order = int(np.clip(np.ceil(2 + bandwidth * self._span), *_ORDERS))
        self._is_exact = bool(step) and self._span <= _ORDERS[1] * step
        self._order = order = round(self._span / step) if self._is_exact else order
        if self._is_exact:
            A, B, C = (
                (np.eye(order, k=1) - np.eye(order)) / step,
                np.eye(order) / step,
                np.eye(1, order),
            )
            line = Matrices(A, B, C, 0 * C)
        else:
            i, j = np.indices((order, order))
            A = (2 * j + 1) * np.where(j < i, -1.0, -((-1.0) ** (i - j))) / self._span
            C = (2 * j[:1] + 1) * (-1.0) ** j[:1]
            line = tustin(Matrices(A, np.eye(order) / self._span, C, 0 * C), -step)
        self._line = line.map(lambda M: np.kron(M, np.eye(len(self._rows))))

    def before(self, plant: Matrices, m: int) -> Matrices:
        """A plant whose last m inputs are controls, with the filter's inputs after them."""
        (A, B, C, D), line = plant, self._line
        Bu, Du = B[:, self._rows - m], D[:, self._rows - m]
        return Matrices(
            np.block([[A, Bu @ line.C], [np.zeros((len(line.A), len(A))), line.A]]),
            np.block([[B, Bu @ line.D], [np.zeros((len(line.A), B.shape[1])), line.B]]),
            np.hstack([C, Du @ line.C]),
            np.hstack([D, Du @ line.D]),
        )

    def taps(self, delays: Array) -> tuple[Array, Array]:
        """For each row of the longer gain, the row of K that it copies, and the factors on that."""
        late = delays[self._rows]
        if self._is_exact:
            taps = np.round(late / self._step) == np.arange(1, self._order + 1)[:, None, None]
        else:
            series = legendre.legvander(2 * late / self._span - 1, self._order - 1)
            taps = np.moveaxis(series, -1, 0) * (late > 0)
        rows = np.append(np.arange(len(delays)), np.tile(self._rows, self._order))
        return rows, np.vstack([delays == 0, *taps]).astype(float)
