"""Lemma 2 with Popov multipliers: an H2 bound for any number of real parameters, in O(n^3).

The Lyapunov matrix may depend on constant parameters, as ``X + D N Delta D'`` with N diagonal. With
``R = e - E D N - (E D N)'`` and ``G = X E' + A D N``, that matrix bounds the covariance if

    A X + X A' + B B' + D e D' + G inv(R) G' < 0,    R > 0.

This holds only where the system is stable, which must be proved apart.
"""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import whole_block
from ..._models.scaled.kinds import REAL
from ..._models.scaled.scaled_system import System
from ..._numerics.descent import Value, minimise
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import exact, rounded
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.equations import lyapunov, riccati
from ..cells.tree import CellWitness
from ..norms.level_sets import REACH
from .bounds import Stability
from .witness import Inequality, Proof

_STEPS, _TOL = 150, 1e-4  # of the tuning; more tightens the bound by crumbs
_ROUNDED = 1e-3  # the kink of |N| at zero, beside N's usual size
_RETREATS = (0, 0.01, 0.1)  # towards the start, if the best multipliers leave no room for a witness


def applies(system: System) -> bool:
    """For real parameters, beside other norm-bounded blocks, in continuous time."""
    return (
        system.suits_lemmas
        and REAL in system.channels.kinds
        and not (system.step or system.balls.D.size.any())
    )


class Popov:
    def __init__(self, system: System) -> None:
        system = system.conditioned
        (_, B, C, _), z, d = system.matrices, system.z, system.d
        # N costs the squares of C D; on the transposed system, those of E B. Often one is zero.
        if np.linalg.norm(C[z:] @ B[:, :d]) < np.linalg.norm(C[:z] @ B[:, d:]):
            system = System.of(
                system.balls.transposed, system.channels.transposed, 0.0, system.basis
            )
        self._system, channels = system, system.channels
        self._real = int((channels.are(REAL)[channels.of_row]).sum())
        self._latest: Array | None = None

    def least(self) -> tuple[float, CellWitness | None]:
        """The least bound found, and what proves it."""
        if (theta := Stability(self._system).multipliers) is None:
            return np.inf, None
        start = np.append(theta, np.zeros(self._real))
        if (value := self._value(start)) is None:
            return np.inf, None
        box = start - REACH, start + REACH
        best = minimise(self._value, start, value, steps=_STEPS, tol=_TOL, box=box)[0]
        for x in (best + share * (start - best) for share in _RETREATS):
            inequality, extra = self._stated(x)
            if proof := inequality and inequality.solve():
                empty = np.zeros((0, 2), int)
                return _total(proof, extra), CellWitness(empty, np.zeros(1, int), x, X=proof.X)
        return np.inf, None

    def checked(self, witness: CellWitness) -> float:
        inequality, extra = self._stated(witness.multipliers)
        proof = inequality and inequality.proof(witness.X, room=1)  # type: ignore[arg-type]
        return _total(proof, extra) if proof else np.inf

    def _multipliers(self, x: Array) -> tuple[Array, Array, Array]:
        """e for each w, e for each v, and N. The variables are log(e), and N over e."""
        channels, k = self._system.channels, self._real
        columns, rows = (np.exp(x[:-k][of]) for of in (channels.of_column, channels.of_row))
        return columns, rows, rows[-k:] * x[-k:]

    def _value(self, x: Array) -> Value | None:
        system, k = self._system, self._real
        (A, inputs, outputs, _), (columns, rows, N) = system.matrices, self._multipliers(x)
        B, D, C, E = system.B, inputs[:, system.d :], system.C, outputs[system.z :]
        real = np.pad(D[:, -k:], [(0, 0), (len(E) - k, 0)])
        DN = real * np.pad(N, (len(E) - k, 0))
        try:
            W = np.linalg.inv(np.linalg.cholesky(np.diag(rows) - E @ DN - DN.T @ E.T))
            F, H = W @ E, A @ DN @ W.T
            found = riccati(A + H @ F, B @ B.T + D * columns @ D.T + H @ H.T, F, self._latest)
        except np.linalg.LinAlgError:
            return None
        if found is None or not (square := float(np.vdot(C @ found.X, C))) > 0:
            return None
        self._latest, seen = found.X, (C @ D[:, -k:]) ** 2
        size = np.hypot(x[-k:], _ROUNDED)
        extra = seen.sum(axis=0) * rows[-k:] * size

        def gradient() -> Array:
            L, gain = lyapunov(found.form.transposed, C.T @ C), (found.L + H) @ W
            LG = L @ gain
            in_N = 2 * (LG * (A @ real + gain @ (E @ real))).sum(axis=0)[-k:]
            read = rows * (LG * gain).sum(axis=0)
            read[-k:] -= in_N * N + extra
            entering, reading = system.channels.totals(columns * (L @ D * D).sum(axis=0), read)
            return np.append(entering - reading, in_N * rows[-k:] + extra * x[-k:] / size**2)

        return Value(square + extra.sum(), gradient)

    def _stated(self, x: Array) -> tuple[Inequality | None, float]:
        """The inequality as Lemma 2's for another system, and what N adds to the squared bound."""
        system, k = self._system, self._real
        (A, inputs, outputs, _), (columns, rows, N) = system.balls, self._multipliers(x)
        B, D = inputs[:, : system.d], inputs[:, system.d :]
        C, E = outputs[: system.z], outputs[system.z :]
        DN = balls.block([[np.zeros((len(A), len(E) - k)), D[:, -k:] * N]])
        R = np.diag(rows) - E @ DN - (E @ DN).T
        root, exists = balls.cholesky(R.mid)
        W = np.linalg.inv(root) * (1 + 1e-7)  # so that W'W exceeds inv(R)
        if not (exists and balls.is_positive(exact(W) @ R @ W.T - np.eye(len(W)))):
            return None, np.inf
        F, H = W @ E, A @ DN @ W.T
        B, C = balls.block([[B, D * rounded(np.sqrt(columns)), H]]), balls.block([[C], [F]])
        matrices = Matrices(A + H @ F, B, C, exact(np.zeros((len(C), B.shape[1]))))
        other = System.of(matrices, whole_block(B.shape[1] - system.d, len(F)), 0.0, system.basis)
        extra = (outputs[: system.z] @ D[:, -k:]).size ** 2 @ abs(N)
        return Inequality(other, np.ones(1)), float(extra.sum())


def _total(proof: Proof, extra: float) -> float:
    return (proof.bound**2 + extra) ** 0.5 * (1 + 1e-12)
