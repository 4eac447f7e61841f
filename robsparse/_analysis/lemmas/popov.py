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
from .bounds import Stability
from .multipliers import box_around, retreats
from .witness import Inequality, Proof

_KINK = 1e-3  # the search rounds off |N / e| within this of zero


def applies(system: System) -> bool:
    """For real parameters, beside other norm-bounded blocks, in continuous time."""
    return (
        system.suits_lemmas
        and REAL in system.channels.kinds
        and not (system.step or system.balls.D.size.any())
    )


class Popov:
    """A system that `applies` accepts, or its transpose, which has the same H2 norm.

    The variables x are log(e) for each block, and then N / e for each real channel. Those
    channels come last. `checked` and `_restated` are trusted; `least` only proposes an x to them.
    """

    def __init__(self, system: System) -> None:
        system = system.conditioned
        (_, B, C, _), z, d = system.matrices, system.z, system.d
        # N costs the squares of C D; on the transposed system, those of E B. Often one is zero.
        if np.linalg.norm(C[z:] @ B[:, :d]) < np.linalg.norm(C[:z] @ B[:, d:]):
            system = System.of(
                system.balls.transposed, system.channels.transposed, 0.0, system.basis
            )
        self._system = system

    def least(self) -> tuple[float, CellWitness | None]:
        """The least bound found, and what proves it."""
        theta = Stability(self._system).multipliers
        if theta is None:
            return np.inf, None
        cost = PopovCost(self._system)
        start = np.append(theta, np.zeros(_real_channels(self._system)))
        value = cost(start)
        if value is None:
            return np.inf, None
        best = minimise(cost, start, value, steps=150, tol=1e-4, box=box_around(start))[0]
        for x in retreats(best, start):
            inequality, extra = self._restated(x)
            proof = inequality.solve() if inequality else None
            if proof:
                no_splits, one_cell = np.zeros((0, 2), int), np.zeros(1, int)
                return _total(proof, extra), CellWitness(no_splits, one_cell, x, X=proof.X)
        return np.inf, None

    def checked(self, witness: CellWitness) -> float:
        """The bound that a stored witness proves."""
        inequality, extra = self._restated(witness.multipliers)
        if inequality is None or witness.X is None:
            return np.inf
        proof = inequality.proof(witness.X, room=1)
        return _total(proof, extra) if proof else np.inf

    def _restated(self, x: Array) -> tuple[Inequality | None, float]:
        """The inequality as Lemma 2's for another system, and what N adds to the squared bound.

        With ``W'W > inv(R)``, F = W E and H = A D N W', that system has the matrix A + H F, the
        inputs ``[B, D sqrt(e), H]`` and the outputs ``[C; F]``.
        """
        system = self._system
        A, inputs, outputs, _ = system.balls
        columns, rows, N = _multipliers(system, x)
        k = len(N)
        B, D = inputs[:, : system.d], inputs[:, system.d :]
        C, E = outputs[: system.z], outputs[system.z :]
        DN = balls.block([[np.zeros((len(A), len(E) - k)), D[:, -k:] * N]])
        R = np.diag(rows) - E @ DN - (E @ DN).T
        root, exists = balls.cholesky(R.mid)
        W = np.linalg.inv(root) * (1 + 1e-7)
        if not (exists and balls.is_positive(exact(W) @ R @ W.T - np.eye(len(W)))):
            return None, np.inf
        extra = (C @ D[:, -k:]).size ** 2 @ abs(N)
        F, H = W @ E, A @ DN @ W.T
        B, C = balls.block([[B, D * rounded(np.sqrt(columns)), H]]), balls.block([[C], [F]])
        matrices = Matrices(A + H @ F, B, C, exact(np.zeros((len(C), B.shape[1]))))
        other = System.of(matrices, whole_block(B.shape[1] - system.d, len(F)), 0.0, system.basis)
        return Inequality(other, np.ones(1)), float(extra.sum())


class PopovCost:
    """The squared bound as a function of `Popov`'s x, with no regard to round-off.

    It is ``trace(C X C') + sum(|N| |C D|^2)``, for the X that makes the inequality an equation;
    None if there is none. The latest X starts the next solve.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._latest: Array | None = None

    def __call__(self, x: Array) -> Value | None:
        system = self._system
        A, inputs, outputs, _ = system.matrices
        columns, rows, N = _multipliers(system, x)
        k = len(N)
        B, D, C, E = system.B, inputs[:, system.d :], system.C, outputs[system.z :]
        D_real = np.pad(D[:, -k:], [(0, 0), (len(E) - k, 0)])
        DN = D_real * np.pad(N, (len(E) - k, 0))
        try:
            W = np.linalg.inv(np.linalg.cholesky(np.diag(rows) - E @ DN - DN.T @ E.T))
            F, H = W @ E, A @ DN @ W.T
            found = riccati(A + H @ F, B @ B.T + D * columns @ D.T + H @ H.T, F, self._latest)
        except np.linalg.LinAlgError:
            return None
        square = float(np.vdot(C @ found.X, C)) if found else 0.0
        if found is None or not square > 0:
            return None
        self._latest = found.X
        size = np.hypot(x[-k:], _KINK)
        extra = ((C @ D[:, -k:]) ** 2).sum(axis=0) * rows[-k:] * size

        def gradient() -> Array:
            L = lyapunov(found.form.transposed, C.T @ C)
            gain = (found.L + H) @ W  # G inv(R)
            LG = L @ gain
            in_N = 2 * (LG * (A @ D_real + gain @ (E @ D_real))).sum(axis=0)[-k:]
            read = rows * (LG * gain).sum(axis=0)
            read[-k:] -= in_N * N + extra
            entering, reading = system.channels.totals(columns * (L @ D * D).sum(axis=0), read)
            return np.append(entering - reading, in_N * rows[-k:] + extra * x[-k:] / size**2)

        return Value(square + extra.sum(), gradient)


def _real_channels(system: System) -> int:
    return int(system.channels.are(REAL)[system.channels.of_row].sum())


def _multipliers(system: System, x: Array) -> tuple[Array, Array, Array]:
    """e for each w, e for each v, and the diagonal of N."""
    channels, k = system.channels, _real_channels(system)
    columns, rows = (np.exp(x[:-k][of]) for of in (channels.of_column, channels.of_row))
    return columns, rows, rows[-k:] * x[-k:]


def _total(proof: Proof, extra: float) -> float:
    return (proof.bound**2 + extra) ** 0.5 * (1 + 1e-12)
