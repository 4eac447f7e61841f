"""The real Schur form of a stiff matrix, with the slow poles as accurate as the fast ones.

The QR algorithm errs by the round-off of the largest entry, which may be all of a slow pole. If
the fast motion has states of its own, it can be taken out first, as in singular perturbations.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, lapack, matrix_balance

from ..matrices.balls import Ball
from ..matrices.precise import divided, precise
from ..matrices.scaling import EPS
from ..support.arrays import Array

STIFF = 1e6  # the ratio of two rates from which the slower one needs care
_APART = 1e8  # and of two poles, from which the QR algorithm loses half of the slower one's digits
_ITERATIONS = 60  # enough for the full precision, where the fast states are twice as fast
_STEEPEST = 30  # the slope of the fast subspace; its square multiplies the round-off


def real_schur(A: Array) -> tuple[Array, Array]:
    """T and an orthogonal U, with ``A = U T U'``."""
    T, _, real, imaginary, U, _, info = lapack.dgees(lambda *_: 0, A, lwork=40 * len(A) + 4200)
    if info:
        raise np.linalg.LinAlgError("the QR iteration did not converge")
    return _scale_by_scale(A, np.hypot(real, imaginary)) or (T, U)


def eigenvalues(A: Array) -> Array:
    poles = np.linalg.eigvals(A)
    if not _are_apart(abs(poles)):
        return poles
    form = _scale_by_scale(matrix_balance(A, permute=False)[0], abs(poles))
    return poles if form is None else poles_of(form[0])


def refined_poles(A: Ball, scales: Array) -> tuple[Array, Array]:
    """The poles in any coordinates, and about how far each moves with A's entries.

    That is the move for a relative change of one in each entry, and at most the largest pole.
    `scales` are powers of two that balance A.
    """
    balanced = A.mid * scales / scales[:, None]
    U = _modal_or_schur_basis(balanced)
    basis = scales[:, None] * U
    # Nearly triangular, so that each time scale has its own states.
    triangular, (x, _) = matrix_balance(divided(basis, precise(A), basis).mid, False, separate=True)
    T, Z = real_schur(triangular)
    poles, V = np.linalg.eig(T)
    V = U * x @ Z @ V
    try:
        reach = (abs(np.linalg.inv(V)) @ abs(balanced) * abs(V.T)).sum(axis=1)
    except np.linalg.LinAlgError:
        reach = np.inf
    return poles, np.fmin(reach, abs(poles).max())


def _modal_or_schur_basis(A: Array) -> Array:
    """Real eigenvectors, which keep the digits of a companion form, if they are independent."""
    poles, V = np.linalg.eig(A)
    V = np.where(poles.imag < 0, V.imag, V.real)
    try:
        condition = (abs(np.linalg.inv(V)) * abs(V.T)).sum()
    except np.linalg.LinAlgError:
        condition = np.inf
    return V if condition < EPS**-0.5 else real_schur(A)[1]


def poles_of(T: Array) -> Array:
    """Of a Schur form. LAPACK leaves equal numbers on the diagonal of each pair's block."""
    squares = -T.diagonal(1) * T.diagonal(-1)
    return T.diagonal() + 1j * np.diff(np.pad(np.sqrt(abs(squares)), 1))


def state_rates(A: Array) -> Array:
    """How fast each state moves, alone or with one other, whatever their units."""
    root = np.sqrt(abs(A))
    return (root * root.T).max(axis=1)


def _are_apart(sizes: Array) -> bool:
    return bool(sizes.min(initial=np.inf) * _APART < sizes.max(initial=0))


def _scale_by_scale(A: Array, sizes: Array) -> tuple[Array, Array] | None:
    """The form from those of the fast and the slow states; None if A has no such two sets.

    `sizes` are the moduli of the poles, of which the small ones may be round-off.
    """
    if not _are_apart(sizes):
        return None
    sizes = np.sort(np.maximum(sizes, sizes.max() / STIFF))[::-1]
    k = int(np.argmax(sizes[:-1] / sizes[1:])) + 1
    order = np.argsort(-state_rates(A), kind="stable")
    A = A[np.ix_(order, order)]
    L = _fast_subspace(A, k)
    if L is None:
        return None
    # The columns of [I; L] span the fast subspace, and those of [-L'; I] its complement.
    Q1, R1 = np.linalg.qr(np.vstack([np.eye(k), L]))
    R2 = np.linalg.cholesky(np.eye(len(L)) + L @ L.T).T
    Q2 = np.vstack([-L.T, np.eye(len(L))]) @ np.linalg.inv(R2)
    T1, U1 = real_schur(R1 @ (A[:k, :k] + A[:k, k:] @ L) @ np.linalg.inv(R1))
    T2, U2 = real_schur(np.linalg.solve(R2.T, (A[k:, k:] - L @ A[:k, k:]) @ R2.T))
    T = block_diag(T1, T2)
    U = np.hstack([Q1 @ U1, Q2 @ U2])
    T[:k, k:] = U[:, :k].T @ A @ U[:, k:]
    return T, U[np.argsort(order)]


def _fast_subspace(A: Array, k: int) -> Array | None:
    """A small L with ``L (A11 + A12 L) = A21 + A22 L``, for the first k states, by iteration."""
    L: Array = np.zeros((len(A) - k, k))
    change = np.inf
    for _ in range(_ITERATIONS):
        image = A[:, :k] + A[:, k:] @ L
        try:
            following = np.linalg.solve(image[:k].T, image[k:].T).T
        except np.linalg.LinAlgError:
            return None
        before = change
        change = abs(following - L).max()
        L = following
        if not abs(L).max() < _STEEPEST:
            return None
        at_round_off = before <= change <= 1e3 * EPS * abs(L).max()
        if at_round_off or change <= EPS * abs(L).max():
            return L
    return None
