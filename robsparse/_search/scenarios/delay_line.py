"""A filter before the controls, on whose inputs any delay up to the longest is a static gain."""

from __future__ import annotations

import numpy as np

from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.delays import DelayApproximation

_MOST_ORDER = 8  # lower misjudges a long delay; higher slows every step


class DelayLine:
    def __init__(self, longest: Array, bandwidth: float, step: float) -> None:
        """For the delays `longest`, shaped like the gain, in a loop of this bandwidth."""
        self._rows = np.flatnonzero(longest.any(axis=1))
        self._past = DelayApproximation(longest.max(), bandwidth, step, _MOST_ORDER)
        self._line = self._past.filter.map(lambda M: np.kron(M, np.eye(len(self._rows))))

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
        taps = np.moveaxis(self._past.taps(delays[self._rows]), -1, 0)
        rows = np.append(np.arange(len(delays)), np.tile(self._rows, self._past.order))
        return rows, np.vstack([delays == 0, *taps]).astype(float)
