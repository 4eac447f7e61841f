"""Witnesses: finding one, and the check that every reported bound must pass.

Both lemmas are Schur complements of one inequality. With the multipliers folded into D and E,

    A X + X A' + B B' + D D' + X F'F X < 0,    X > 0,

where F = E for Lemma 2, and F = [C / gamma; E] for Lemma 3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._models.scaled_system import System
from .._numerics.arrays import Array
from .._numerics.equations import Schur, lyapunov, riccati, riccati_by_doubling
from .._numerics.scaling import EPS, Units


@dataclass(frozen=True, eq=False)
class Witness:
    """What makes a lemma's matrix inequality hold, in the user's units.

    Attributes
    ----------
    X : ndarray
        The Lyapunov matrix. In a `Certificate` it is for the state ``[x - x_ref; x]``.
    multipliers : ndarray
        One positive number for each block of uncertainty.
    """

    X: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Proof:
    """A checked solution of the inequality above, in scaled units."""

    bound: float
    X: Array
    theta: Array

    def witness(self, system: System, units: Units, *, hinf: bool) -> tuple[float, Witness]:
        """The bound and its witness in the user's units and the lemma's own normalisation."""
        bound = float(self.bound * (units.hinf if hinf else units.h2))
        divisor = bound if hinf and bound else 1.0
        channels = system.channels
        multipliers = np.ones(channels.total)
        multipliers[channels.index] = np.exp(self.theta) * channels.unit / divisor
        X = self.X * np.outer(units.x, units.x) * units.rate * units.d**2 / divisor
        return bound, Witness(X, multipliers)


class Inequality:
    """The inequality for given multipliers: Lemma 2's, or with `gamma` Lemma 3's."""

    def __init__(self, system: System, theta: Array, gamma: float | None = None) -> None:
        D, E = system.weighted(theta)
        self.A, self.B = system.A, np.hstack([system.B, D])
        self.F = E if gamma is None else np.vstack([system.C / gamma, E])
        self._system, self._theta, self._gamma = system, theta, gamma
        self._eps = (max(*self.B.shape, len(self.F)) + 8) * EPS

    def proof(self, X: Array) -> Proof | None:
        """The bound that X proves, if the inequality holds by more than its round-off."""
        if not (np.isfinite(X).all() and np.array_equal(X, X.T) and self._is_positive(X)):
            return None
        margin = -self._left_side(X)
        if not (margin.diagonal() > 0).all():
            return None
        if not self._is_positive(margin - np.diag(self._round_off(X, margin.diagonal()))):
            return None
        if self._gamma is not None:
            return Proof(self._gamma, X, self._theta)
        C = self._system.C
        square = np.sum(C @ X * C) + self._eps * np.sum(abs(C) @ abs(X) * abs(C))
        return Proof(float(np.sqrt(square)), X, self._theta)

    def solve(self, *, quick: bool = False) -> Proof | None:
        """A proof from the Riccati equation, pushed just inside the inequality.

        With `quick`, give up at the first setback.
        """
        A, Q, F = self.A, self.B @ self.B.T, self.F
        solution: tuple[Array, Schur] | None
        if len(F):
            solution = riccati_by_doubling(A, Q, F)
        else:
            solution = lyapunov(self._system.form, Q), self._system.form
        if solution is None and (quick or (solution := riccati(A, Q, F)) is None):
            return None
        X, form = solution
        # How large each state's terms can be. The actual ones may vanish, as a position's do.
        root = np.sqrt(abs(X.diagonal()))
        diagonal = 2 * root * (self._system.sizes @ root) + Q.diagonal()
        top = diagonal.max() or 1.0
        for factor, floor in ((2, 1e-12), (4, 1e-8), (16, 1e-4), (1e3, 1e-2), (1e6, 1.0)):
            scale = np.maximum(diagonal, floor * top)
            slack = np.diag(factor * (self._round_off(X, scale) + self._eps * scale))
            trial = X
            for _ in range(3):
                trial = trial + lyapunov(form, self._left_side(trial) + slack)
                if proof := self.proof(trial):
                    return proof
            if quick:
                return None
            if len(F):
                if (solution := riccati(A, Q + slack, F, X, tol=1e-13)) is None:
                    return None
                if proof := self.proof(solution[0]):
                    return proof
        return None

    def _left_side(self, X: Array) -> Array:
        AX, G = self.A @ X, X @ self.F.T
        return AX + AX.T + self.B @ self.B.T + G @ G.T

    def _round_off(self, X: Array, scale: Array) -> Array:
        """A diagonal that dominates the error in `_left_side`, by Gershgorin's discs."""
        error = self._system.sizes @ abs(X) + abs(X) @ abs(self.F.T) @ abs(self.F @ X)
        error = self._eps * (error + error.T + abs(self.B) @ abs(self.B.T))
        root = np.sqrt(scale)
        return root * (error @ (1 / root))

    def _is_positive(self, M: Array) -> bool:
        if not (np.isfinite(M).all() and (M.diagonal() > 0).all()):
            return False
        root = np.sqrt(M.diagonal())
        return lapack.dpotrf(M / np.outer(root, root) - self._eps * np.eye(len(M)))[1] == 0
