"""Witnesses: finding one, and the check that every reported bound must pass.

Both lemmas are Schur complements of one inequality. With the multipliers folded into D and E,

    A X + X A' + B B' + D D' + X F'F X < 0,    X > 0,

where F = E for Lemma 2, and F = [C / gamma; E] for Lemma 3. Feedthrough is folded into A, B
and F first, and a sampled system is replaced by the continuous one that has the same X.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball, rounded
from ..._numerics.matrices.scaling import EPS, TINY, Units
from ..._numerics.matrices.state_space import without_feedthrough
from ..._numerics.support.arrays import Array
from ..._numerics.support.copies import copied
from ..._numerics.systems.coordinates import is_stiff
from ..._numerics.systems.enclosures import floored
from ..._numerics.systems.equations import (
    Factored,
    Riccati,
    doubling,
    lyapunov,
    riccati,
    riccati_by_doubling,
)
from ..._numerics.systems.time_scales import state_rates

LARGE = 80  # states, from which a proof takes shortcuts that cost it a few digits of tightness
_ROOM = 1.5  # a new witness must bear this much more round-off than a later check will ask of it
_GUESS = 100  # times the round-off of a well-scaled system
# The slack as a multiple of the round-off, and the least scale of a state as a share of the top.
_SLACKS = ((2, 1e-12), (4, 1e-8), (16, 1e-4), (1e3, 1e-2), (1e6, 1.0))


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
    """A checked solution of the inequality above, in scaled units."""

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
    X, basis, silent = witness.X * divisor, witness.basis, system.is_silent()
    if basis is None:
        X = X / np.outer(scale, scale)
    elif not np.array_equal(basis := basis / scale[:, None], np.eye(len(X))):
        system = system.in_basis(basis)
    multipliers = witness.multipliers[channels.index] * divisor / channels.unit
    gamma = None if silent or level is None else level / units.hinf
    if not ((multipliers > 0).all() and system.suits_lemmas) or (gamma is not None and gamma <= 0):
        return np.inf
    proof = Inequality(system, multipliers, gamma).proof(X, room=1)
    return np.inf if proof is None else 0.0 if silent else proof.bound


def _state_unit(units: Units) -> Array:
    return units.x * units.d * units.rate**0.5


def in_user_units(bound: float, unit: float) -> float:
    """A scaled upper bound times its unit, which must not underflow to a claim of zero."""
    return bound and max(float(bound * unit), TINY)


class Inequality:
    """The inequality for given multipliers: Lemma 2's, or with `gamma` Lemma 3's."""

    def __init__(self, system: System, multipliers: Array, gamma: float | None = None) -> None:
        self._system, self._multipliers, self._gamma = system, multipliers, gamma
        root, channels = np.sqrt(multipliers), system.channels
        rows = np.append(np.full(system.z, 1 / (gamma or 1.0)), 1 / root[channels.of_row])
        columns = np.append(np.ones(system.d), root[channels.of_column])
        weighted = system.continuous.balls.weighted(rounded(rows), rounded(columns))
        outputs = slice(system.z if gamma is None else 0, None)
        proper = without_feedthrough(weighted.part(outputs, slice(None)))
        self._is_posed = proper is not None and all(np.isfinite(M.size).all() for M in proper)
        if proper is not None:
            self._A, B, F, _ = proper
            self._Q, self._F = B @ B.T, Ball(F.mid.copy(), F.rad.copy())  # not a view of all rows

    def proof(self, X: Array, room: float = _ROOM) -> Proof | None:
        """The bound that X proves, if the inequality holds by more than its round-off."""
        if not self._is_posed or not np.array_equal(X, X.T):
            return None
        if not (balls.is_positive(rounded(X), room) and balls.is_positive(-self._left(X), room)):
            return None
        bound = self._gamma
        if bound is None:
            system = self._system
            _, _, C, D = system.balls.part(slice(system.z), slice(system.d))
            square = (C @ X * C).sum()
            if system.step:
                square += (D * D).sum() * (1 / system.step)
            bound = float(np.sqrt(square.mid + room * square.rad))
        return Proof(bound, X, self._multipliers, self._system)

    def solve(self, *, quick: bool = False) -> Proof | None:
        """A proof from the Riccati equation, pushed just inside the inequality.

        With `quick`, give up at the first setback.
        """
        if not self._is_posed:
            return None
        A, Q, F = self._A.mid, self._Q.mid, self._F.mid
        if len(A) >= LARGE and (proof := self._at_once()):
            return proof
        rows = self._row_weights()
        if len(F) and rows is not None:
            if (solution := riccati(A, Q, F, weights=rows)) is None:
                return None
        elif len(F):
            solution = riccati_by_doubling(A, Q, F)
        else:
            own = self._system.continuous.form
            solution = Riccati(lyapunov(own, Q), own, F.T)
        if solution is None and (quick or (solution := riccati(A, Q, F)) is None):
            return None
        X, form, _ = solution
        # How large each state's terms can be. The actual ones may vanish, as a position's do.
        root = np.sqrt(abs(X.diagonal()))
        diagonal = 2 * root * (self._A.size @ root) + Q.diagonal()
        error = self._left(X).rad
        if rows is not None and self._gamma is not None:
            # The time scales spread the states' terms too widely for a floor that they all share.
            scale = floored(diagonal, EPS**2)
            needed = balls.dominating_diagonal(error, scale) + (len(A) + 8) * EPS * scale
            if proof := self._corrected(X, form, _SLACKS[0][0] * needed):
                return proof
        if self._system.basis is not None:  # the errors are large: put slack where it is least seen
            C = np.vstack([self._system.C, F])
            seen = abs(lyapunov(form.transposed, C.T @ C).diagonal())
        for factor, floor in _SLACKS:
            scale = floored(diagonal, floor)
            weights = scale if self._system.basis is None else 1 / floored(seen, floor)
            needed = balls.dominating_diagonal(error, weights) + (len(A) + 8) * EPS * scale
            slack = factor * needed
            if proof := self._corrected(X, form, slack):
                return proof
            if quick:
                return None
            if len(F):
                solution = riccati(A, Q + np.diag(slack), F, X, tol=1e-13, weights=rows)
                if solution is None:
                    return None
                if proof := self.proof(solution[0]):
                    return proof
        return None

    def _corrected(self, X: Array, form: Factored, slack: Array) -> Proof | None:
        """A proof from a few Newton steps on one form, towards a residual of ``-diag(slack)``."""
        for _ in range(3):
            X = X + lyapunov(form, self._residual(X) + np.diag(slack))
            if proof := self.proof(X):
                return proof
        return None

    def _row_weights(self) -> Array | None:
        """What gives each state's row of ``X F'`` the same size; None unless that is needed."""
        form = self._system.continuous.form
        if self._system.basis is None or not is_stiff(form):
            return None
        variances = floored(abs(lyapunov(form, self._Q.mid).diagonal()), 1e-8)
        rates = np.maximum(state_rates(self._A.mid), -form.abscissa)
        return 1 / np.sqrt(rates * variances)[:, None]

    def _at_once(self) -> Proof | None:
        """With a slack that is guessed beforehand, which saves a Schur form and two solves."""
        A, Q, F = self._A.mid, self._Q.mid, self._F.mid
        if self._gamma is None:  # Lemma 2's bound would feel a slack that is too generous
            return None
        X = doubling(A, Q + _GUESS * len(A) ** 2 * EPS * Q.diagonal().max() * np.eye(len(A)), F)
        return None if X is None else self.proof(X)

    def _residual(self, X: Array) -> Array:
        flux, G = self._A.mid @ X, X @ self._F.mid.T
        return flux + flux.T + self._Q.mid + G @ G.T

    def _left(self, X: Array) -> Ball:
        total = self._A @ X
        total = total + total.T
        total = total + self._Q
        return total + (G := self._F @ X).T @ G if len(self._F) else total
