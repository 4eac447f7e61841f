"""The free numbers P over which the search runs, and the gain K that they make."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.support.arrays import Array
from ..costs.curvature import Hessian


class Parameters:
    """The usual case, in which P is K itself."""

    def gain(self, P: Array) -> Array:
        return P

    def pattern(self, active: Array) -> Array:
        """The entries of K that these of P may make non-zero."""
        return active

    def gradient(self, P: Array, in_K: Array) -> Array:
        return in_K

    def hessian(self, P: Array, in_K: Hessian) -> Hessian:
        return in_K


class MappedParameters(Parameters):
    """P makes K by a `mapping`, which has `gain(P)`, `jacobian(P)` and `pattern`."""

    def __init__(self, mapping: Any) -> None:
        self._mapping = mapping

    def gain(self, P: Array) -> Array:
        return self._mapping.gain(P)

    def pattern(self, active: Array) -> Array:
        return self._mapping.pattern(active)

    def gradient(self, P: Array, in_K: Array) -> Array:
        return (in_K.ravel() @ self._mapping.jacobian(P)).reshape(P.shape)

    def hessian(self, P: Array, in_K: Hessian) -> Hessian:
        J = self._mapping.jacobian(P)
        moved = np.flatnonzero(J.any(axis=1))
        H = in_K.block(*np.unravel_index(moved, self._mapping.gain(P).shape))
        return _DenseHessian(J[moved].T @ H @ J[moved], P.shape)


@dataclass(frozen=True, eq=False)
class _DenseHessian:
    """A Hessian over all the entries of a matrix of this shape."""

    H: Array
    shape: tuple[int, ...]

    def diagonal(self) -> Array:
        return self.H.diagonal().reshape(self.shape)

    def block(self, rows: Array, columns: Array) -> Array:
        index = np.ravel_multi_index((rows, columns), self.shape)
        return self.H[np.ix_(index, index)]
