"""Witnesses, and the check that every bound of the lemmas must pass. This file is trusted.

Both lemmas are Schur complements of one inequality. With the multipliers folded into D and E,

    A X + X A' + B B' + D D' + X F'F X < 0,    X > 0,

where F = E for Lemma 2, and F = [C / gamma; E] for Lemma 3. Feedthrough is folded into A, B
and F first, and a sampled system is replaced by the continuous one that has the same X.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball, rounded
from ..._numerics.matrices.scaling import EPS, TINY, Units
from ..._numerics.matrices.state_space import without_feedthrough
from ..._numerics.support.arrays import Array
from ..._numerics.support.copies import copied
from .candidates import candidates

_ROOM = 1.5  # a new witness must bear this much more round-off than a later check will ask of it
_Matrix = TypeVar("_Matrix", Array, Ball)


@copied("X", "multipliers", "basis")
@dataclass(frozen=True, eq=False)
class Witness:
    """What makes a lemma's matrix inequality hold, in the user's units.

    Attributes
    ----------
    X : ndarray
        The Lyapunov matrix. In a `Certificate` it is for the state ``[x - x_ref; x]``.
    multipliers : ndarray
        One positive number for each block of uncertainty.
    basis : ndarray or None
        Nearly always None. Where double precision cannot hold a witness for the user's state,
        `X` is for ``inv(basis)`` times that state.
    """

    X: Array
    multipliers: Array
    basis: Array | None = None


@dataclass(frozen=True, eq=False)
class Proof:
    """A checked solution of the inequality above, in scaled units.

    `bound` holds for `system` under all its uncertainty, and X is for that system's state.
    """

    bound: float
    X: Array
    multipliers: Array
    system: System

    @property
    def theta(self) -> Array:
        return np.log(self.multipliers)

    def witness(self, units: Units, *, hinf: bool) -> tuple[float, Witness]:
        """The bound and its witness in the user's units and the lemma's own normalisation."""
        bound = in_user_units(self.bound, units.hinf if hinf else units.h2)
        divisor = bound if hinf and bound else 1.0
        channels, basis = self.system.channels, self.system.basis
        multipliers = np.ones(len(channels.sources))
        multipliers[channels.index] = self.multipliers * channels.unit / divisor
        scale = _state_unit(units)
        X = self.X / divisor * np.outer(scale, scale)
        if basis is None and np.isfinite(X).all() and X.diagonal().min() > TINY / EPS:
            return bound, Witness(X, multipliers)
        basis = scale[:, None] * (np.eye(len(X)) if basis is None else basis)
        return bound, Witness(self.X / divisor, multipliers, basis)


def checked_bound(system: System, units: Units, witness: Witness, level: float | None) -> float:
    """The scaled bound that a stored witness proves: Lemma 2's, or Lemma 3's for this `level`."""
    divisor, channels, scale = level or 1.0, system.channels, _state_unit(units)
    X, is_silent = witness.X * divisor, system.is_silent()
    if witness.basis is None:
        X = X / np.outer(scale, scale)
    else:
        basis = witness.basis / scale[:, None]
        if not np.array_equal(basis, np.eye(len(X))):
            system = system.in_basis(basis)
    multipliers = witness.multipliers[channels.index] * divisor / channels.unit
    gamma = None if is_silent or level is None else level / units.hinf
    if not ((multipliers > 0).all() and system.suits_lemmas) or (gamma is not None and gamma <= 0):
        return np.inf
    proof = Inequality(system, multipliers, gamma).proof(X, room=1)
    if proof is None:
        return np.inf
    return 0.0 if is_silent else proof.bound


def _state_unit(units: Units) -> Array:
    return units.x * units.d * units.rate**0.5


def in_user_units(bound: float, unit: float) -> float:
    """A scaled upper bound times its unit, which must not underflow to a claim of zero."""
    return bound and max(float(bound * unit), TINY)


class Inequality:
    """The inequality for given multipliers: Lemma 2's, or with `gamma` Lemma 3's.

    Attributes
    ----------
    A, Q, F : Ball
        Enclosures of its matrices, with ``Q = B B' + D D'``. They exist only if the feedthrough
        is proved to have a norm below one; otherwise no X is accepted.
    """

    def __init__(self, system: System, multipliers: Array, gamma: float | None = None) -> None:
        self.system, self._multipliers, self.gamma = system, multipliers, gamma
        root, channels = np.sqrt(multipliers), system.channels
        rows = np.append(np.full(system.z, 1 / (gamma or 1.0)), 1 / root[channels.of_row])
        columns = np.append(np.ones(system.d), root[channels.of_column])
        weighted = system.continuous.balls.weighted(rounded(rows), rounded(columns))
        outputs = slice(system.z if gamma is None else 0, None)
        proper = without_feedthrough(weighted.part(outputs, slice(None)))
        self._is_posed = proper is not None and all(np.isfinite(M.size).all() for M in proper)
        if proper is not None:
            self.A, B, F, _ = proper
            self.Q = B @ B.T
            self.F = Ball(F.mid.copy(), F.rad.copy())  # a view would keep all the rows in memory

    def proof(self, X: Array, room: float = _ROOM) -> Proof | None:
        """The bound that X proves, if the inequality holds by `room` times its round-off.

        That is gamma for Lemma 3, and for Lemma 2 the root of ``trace(C X C')``, to which a
        sampled system adds its feedthrough.
        """
        if not self._is_posed or not np.array_equal(X, X.T):
            return None
        if not balls.is_positive(rounded(X), room):
            return None
        if not balls.is_positive(-self.left_side(X), room):
            return None
        bound, system = self.gamma, self.system
        if bound is None:
            _, _, C, D = system.balls.part(slice(system.z), slice(system.d))
            square = (C @ X * C).sum()
            if system.step:
                square += (D * D).sum() * (1 / system.step)
            bound = float(np.sqrt(square.mid + room * square.rad))
        return Proof(bound, X, self._multipliers, system)

    def solve(self) -> Proof | None:
        """The proof from the first of the `candidates` that passes the check."""
        if not self._is_posed:
            return None
        return next(filter(None, map(self.proof, candidates(self))), None)

    def left_side(self, X: Array) -> Ball:
        """An enclosure of ``A X + X A' + Q + X F'F X``."""
        return _riccati_terms(self.A, self.Q, self.F, X)

    def residual(self, X: Array) -> Array:
        """The same in plain arithmetic, which is cheaper and proves nothing."""
        return _riccati_terms(self.A.mid, self.Q.mid, self.F.mid, X)


def _riccati_terms(A: _Matrix, Q: _Matrix, F: _Matrix, X: Array) -> _Matrix:
    total = A @ X
    total = total + total.T
    total = total + Q
    if not len(F):
        return total
    FX = F @ X
    return total + FX.T @ FX
