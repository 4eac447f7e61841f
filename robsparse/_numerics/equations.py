"""Lyapunov, Sylvester and Riccati equations on Schur forms that can be reused.

SciPy's solvers refactor their matrices on each call, and its Riccati solver takes no warm start
and costs as much as a dozen Schur forms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .arrays import Array
from .time_domain import advanced, flux


@dataclass(frozen=True, eq=False)
class Schur:
    """A real Schur form, ``A = U T U'``. With a step, it is that of Tustin's ``M A``."""

    T: Array
    U: Array
    M: Array | None = None  # inv(I + h A / 2)

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(self.T.diagonal().max())

    @cached_property
    def transposed(self) -> Schur:
        """The Schur form of A', by reversing the order of the basis."""
        M = None if self.M is None else self.M.T
        return Schur(np.asfortranarray(self.T.T[::-1, ::-1]), self.U[:, ::-1].copy(), M)

    @cached_property
    def left(self) -> Array:
        """What takes an equation's forcing into the Schur basis."""
        return self.U.T if self.M is None else self.U.T @ self.M


def schur(A: Array, step: float = 0.0) -> Schur:
    M = np.linalg.inv(np.eye(len(A)) + step / 2 * A) if step else None
    A = A if M is None else M @ A
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("overflow")
    T, _, _, _, U, _, info = lapack.dgees(lambda *_: 0, A, lwork=40 * len(A) + 4200)
    if info:
        raise np.linalg.LinAlgError("the QR iteration did not converge")
    return Schur(T, U, M)


def sylvester(a: Schur, b: Schur, Q: Array) -> Array:
    """X with ``A X + X B' + h A X B' + Q = 0``."""
    return a.U @ _triangular_sylvester(a.T, b.T, -(a.left @ Q @ b.left.T)) @ b.U.T


def lyapunov(a: Schur, Q: Array) -> Array:
    """X with ``A X + X A' + h A X A' + Q = 0``, for symmetric Q."""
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


class Riccati(NamedTuple):
    """A stabilising solution, the gain L that attains it, and the form of ``A + L F``."""

    X: Array
    form: Schur
    L: Array


def riccati(
    A: Array,
    Q: Array,
    F: Array,
    start: Array | None = None,
    tol: float = 1e-7,
    *,
    step: float = 0.0,
    direct: tuple[Array, Array] | None = None,
) -> Riccati | None:
    """Solve ``A X + X A' + Q + X F'F X = 0``, or its form with a step and with feedthrough.

    For ``Q = B B'`` and the outputs ``F x + D u``, `direct` is ``(B D', D D')``. Newton's method
    converges from any stabilising start if the stabilising solution exists, so an unstable iterate
    shows that it does not; the result is then None. A must be stable.
    """

    def gains(X: Array) -> tuple[Array, Array] | None:
        G = XF = X @ F.T
        if not step and direct is None:
            return G, G
        cross, load = direct or (0, 0)
        G, slack = advanced(A, XF, step) + cross, np.eye(len(F)) - step * F @ XF - load
        _, solution, info = lapack.dposv(slack, G.T)
        return None if info else (G, solution.T)

    X = np.zeros_like(A) if start is None else start
    previous, found = np.inf, gains(X)
    for count in range(60):
        if found is None or (form := schur(A + found[1] @ F, step)).abscissa >= 0:
            retry = count == 0 and start is not None
            return riccati(A, Q, F, None, tol, step=step, direct=direct) if retry else None
        correction = lyapunov(form, flux(A, X, step) + Q + found[0] @ found[1].T)
        X = X + correction
        change, size = float(np.linalg.norm(correction @ F.T)), np.linalg.norm(X @ F.T)
        at_round_off = previous <= change <= 1e-4 * size
        if (found := gains(X)) and (change <= tol * size or at_round_off):
            return Riccati(X, form, found[1])
        previous = change
    return None


def riccati_by_doubling(A: Array, Q: Array, F: Array) -> Riccati | None:
    """As `riccati` in continuous time, for an A of order one. A None here proves nothing.

    A step costs a few matrix products and no Schur form. That pays near the edge of solvability,
    where both methods need many steps.
    """
    one = np.eye(len(A))
    try:
        # The Cayley transform turns the equation into X = H + E' X inv(I - G X) E.
        inverse = np.linalg.inv(A - one)
        G = inverse.T @ F.T @ F
        W = np.linalg.inv(A - one - Q @ G)
        E, G, X = one + 2 * W.T, 2 * G @ W, 2 * W @ Q @ inverse.T
        for _ in range(60):
            W = np.linalg.inv(one - G @ X)
            WE = W @ E
            rise = E.T @ (X @ WE)
            size = np.trace(X := X + rise)
            if not rise.diagonal().min() >= -1e-9 * size:  # X only grows, if there is a solution
                return None
            if np.trace(rise) <= 1e-13 * size:
                break
            E, G = E @ WE, G + E @ (W @ G) @ E.T
    except np.linalg.LinAlgError:
        return None
    X = (X + X.T) / 2
    AX, G = A @ X, X @ F.T
    residual = np.linalg.norm(AX + AX.T + Q + G @ G.T) / np.linalg.norm(Q)
    if residual <= 1e-9 and (form := schur(A + G @ F)).abscissa < 0:
        return Riccati(X, form, G)
    return riccati(A, Q, F, X) if residual <= 1e-3 else None
