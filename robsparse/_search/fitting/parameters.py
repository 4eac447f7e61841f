"""The free numbers P over which the search runs, and the gain K that they make."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._models.controllers.pid import PIDLayout
from ..._numerics.support.arrays import Array
from ..costs.curvature import Hessian


class Parameters:
    """The usual case, in which P is K itself."""

    def gain(self, P: Array) -> Array:
        return P

    def pattern(self, active: Array) -> Array:
        """The entries of K that these of P may make non-zero."""
        return self.gain(1.0 * active) != 0

    def gradient(self, P: Array, in_K: Array) -> Array:
        return in_K

    def hessian(self, P: Array, in_K: Hessian) -> Hessian:
        return in_K


class TiedParameters(Parameters):
    """P is one row, and K, flattened, is ``T @ P``."""

    def __init__(self, T: Array, shape: tuple[int, ...]) -> None:
        self._T, self._shape = T, shape

    def gain(self, P: Array) -> Array:
        return (self._T @ P[0]).reshape(self._shape)

    def jacobian(self, P: Array) -> Array:
        """Of K, flattened, in P."""
        return self._T

    def gradient(self, P: Array, in_K: Array) -> Array:
        return (in_K.ravel() @ self.jacobian(P))[None]

    def hessian(self, P: Array, in_K: Hessian) -> Hessian:
        J = self.jacobian(P)
        moved = np.flatnonzero(J.any(axis=1))
        H = in_K.block(*np.unravel_index(moved, self._shape))
        return _RowHessian(J[moved].T @ H @ J[moved])


class PIDParameters(TiedParameters):
    """P holds the free numbers of each term in turn, and last ``log(tf / usual_tf)``.

    An integrator that no gain uses would be a marginal mode, and so moves to the pole `idle_pole`.
    """

    def __init__(
        self, T: Array, layout: PIDLayout, usual_tf: float, idle_pole: float | None
    ) -> None:
        """With no `idle_pole`, every integrator must be used."""
        self.layout, self._usual_tf, self._idle_pole = layout, usual_tf, idle_pole
        self.size = len(layout.kind) * T.shape[1] + 1
        zeros = np.zeros((3, *layout.shape))
        super().__init__(T, layout.gain(zeros, 0).shape)
        # K is linear in the gains for a given a, and linear in a for given gains.
        units = [self.terms(unit[None]) for unit in np.eye(self.size)]
        self._slopes = []
        for a in (0, 1):
            changes = [layout.gain(unit, a) - layout.gain(zeros, a) for unit in units]
            self._slopes.append(np.reshape(changes, (self.size, -1)).T)

    def terms(self, P: Array) -> Array:
        """kp, ki and kd, stacked."""
        terms, kind = np.zeros((3, *self.layout.shape)), self.layout.kind
        for letter, numbers in zip(kind, np.split(P[0, :-1], len(kind)), strict=True):
            terms["PID".index(letter)].flat = self._T @ numbers
        return terms

    def tf(self, P: Array) -> float:
        return self._usual_tf * float(np.exp(P[0, -1]))

    def gain(self, P: Array) -> Array:
        terms = self.terms(P)
        K = self.layout.gain(terms, 1 / (self.tf(P) + self.layout.dt))
        if self._idle_pole is not None:
            idle = self.layout.idle_integrators(terms[1])
            K[idle, idle] = self._idle_pole
        return K

    def jacobian(self, P: Array) -> Array:
        terms, tf, layout = self.terms(P), self.tf(P), self.layout
        a = 1 / (tf + layout.dt)
        J = (1 - a) * self._slopes[0] + a * self._slopes[1]
        in_a = layout.gain(terms, 1) - layout.gain(terms, 0)
        J[:, -1] = -(a**2) * tf * in_a.ravel()
        return J


@dataclass(frozen=True, eq=False)
class _RowHessian:
    """A Hessian over the entries of one row."""

    H: Array

    def diagonal(self) -> Array:
        return self.H.diagonal()[None]

    def block(self, rows: Array, columns: Array) -> Array:
        return self.H[np.ix_(columns, columns)]
