"""Lyapunov, Sylvester and Riccati equations on Schur forms that can be reused.

SciPy's solvers refactor their matrices on each call, and its Riccati solver's QZ costs some ten
times the Hamiltonian's Schur form.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from ._arrays import Array
from ._scaling import size_of


@dataclass(frozen=True, eq=False)
class Schur:
    """A real Schur form, ``A = U T U'``."""

    T: Array
    U: Array

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(self.T.diagonal().max())

    @cached_property
    def transposed(self) -> Schur:
        """The Schur form of A', by reversing the order of the basis."""
        return Schur(np.asfortranarray(self.T.T[::-1, ::-1]), self.U[:, ::-1].copy())


def schur(A: Array) -> Schur:
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("overflow")
    T, _, _, _, U, _, info = lapack.dgees(lambda *_: 0, A, lwork=40 * len(A) + 4200)
    if info:
        raise np.linalg.LinAlgError("the QR iteration did not converge")
    return Schur(T, U)


def sylvester(a: Schur, b: Schur, Q: Array) -> Array:
    """X with ``A X + X B' + Q = 0``."""
    return a.U @ _triangular_sylvester(a.T, b.T, -(a.U.T @ Q @ b.U)) @ b.U.T


def lyapunov(a: Schur, Q: Array) -> Array:
    """X with ``A X + X A' + Q = 0``, for symmetric Q."""
    X = sylvester(a, a, Q)
    return (X + X.T) / 2


def _triangular_sylvester(S: Array, T: Array, C: Array) -> Array:
    """X with ``S X + X T' = C``. Halving moves the work from LAPACK's loops to matrix products."""
    if max(C.shape) <= 48:
        X, scale, _ = lapack.dtrsyl(S, T, C, tranb="T")
        return X / scale
    if len(S) < len(T):
        return _triangular_sylvester(T, S, C.T).T
    k = len(S) // 2
    k += bool(S[k, k - 1])  # keep a complex pair together
    lower = _triangular_sylvester(S[k:, k:], T, C[k:])
    upper = _triangular_sylvester(S[:k, :k], T, C[:k] - S[:k, k:] @ lower)
    return np.vstack([upper, lower])


def riccati(
    A: Array, Q: Array, F: Array, start: Array | None = None, tol: float = 1e-7
) -> tuple[Array, Schur] | None:
    """The stabilising X with ``A X + X A' + Q + X F'F X = 0``, and the form of ``A + X F'F``.

    Newton's method converges from any stabilising start if that solution exists, so an unstable
    iterate shows that it does not; the result is then None. A must be stable.
    """
    X = np.zeros_like(A) if start is None else start
    previous = np.inf
    for step in range(60):
        G = X @ F.T
        form = schur(A + G @ F)
        if form.abscissa >= 0:
            return riccati(A, Q, F, None, tol) if step == 0 and start is not None else None
        AX = A @ X
        correction = lyapunov(form, AX + AX.T + Q + G @ G.T)
        X = X + correction
        change, size = float(np.linalg.norm(correction @ F.T)), np.linalg.norm(X @ F.T)
        at_round_off = previous <= change <= 1e-4 * size
        if change <= tol * size or at_round_off:
            return X, form
        previous = change
    return None


def hamiltonian(A: Array, B: Array, F: Array) -> tuple[Array, float]:
    """The Hamiltonian of ``A X + X A' + B B' + X F'F X`` for X / unit, and that unit."""
    unit = size_of(B) / size_of(F)
    return np.block([[A.T, unit * F.T @ F], [-B @ B.T / unit, -A]]), unit


def riccati_direct(A: Array, B: Array, F: Array) -> tuple[Array, Schur] | None:
    """As `riccati` for ``Q = B B'``, but from the Hamiltonian's stable subspace.

    This is the quicker way near the edge of solvability, where Newton's method is slow.
    """
    n, Q = len(A), B @ B.T
    if not len(F):
        return riccati(A, Q, F)
    H, unit = hamiltonian(A, B, F)
    try:
        _, U, stable = la.schur(H, sort="lhp")
        X = unit * np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    except (np.linalg.LinAlgError, ValueError):
        stable = -1
    if stable == n:
        X = (X + X.T) / 2
        AX, G = A @ X, X @ F.T
        residual = np.linalg.norm(AX + AX.T + Q + G @ G.T)
        if residual <= 1e-9 * np.linalg.norm(Q) and (form := schur(A + G @ F)).abscissa < 0:
            return X, form
        if residual <= 1e-3 * np.linalg.norm(Q):
            return riccati(A, Q, F, X)
    return riccati(A, Q, F)
