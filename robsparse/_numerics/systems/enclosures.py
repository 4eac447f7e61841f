"""Balls that hold the exact solution of a Lyapunov equation, or an exact frequency response."""

from __future__ import annotations

import numpy as np

from ..matrices import balls
from ..matrices.balls import Ball
from ..matrices.scaling import TINY
from ..matrices.state_space import Matrices
from ..support.arrays import Array
from .equations import Schur, lyapunov, schur
from .time_domain import flux

FLOORS = (1e-12, 1e-8, 1e-4, 1)  # rates that are too uneven drown in their own round-off


def dissipating(A: Ball, form: Schur, rates: Array) -> Array | None:
    """A matrix ``Z > 0`` with ``A Z + Z A' + diag(rates) < 0``, which proves A stable."""
    Z = lyapunov(form, np.diag(2 * rates))
    half = A @ Z
    holds = balls.is_positive(-(half + half.T + np.diag(rates)))
    return Z if holds and balls.is_positive(balls.exact(Z)) else None


def is_surely_unstable(A: Ball, step: float) -> bool:
    """Whether it is proved that every member has a pole on or beyond the edge of stability.

    If ``A X + X A' + h A X A' < 0``, a stable A has ``X > 0``; so a direction in which X is
    negative is a proof. A pole on the edge is proved only for one state, an exact integrator.
    """
    if len(A) == 1 and A.mid >= A.rad:
        return True
    try:
        X = lyapunov(schur(A.mid, step), np.eye(len(A)))
        v = np.linalg.eigh(X)[1][:, :1]
    except np.linalg.LinAlgError:
        return False
    return bool(
        balls.is_positive(-flux(A, X, step)) and balls.is_positive(-(v.T @ balls.exact(X) @ v))
    )


def enclosed_lyapunov(A: Ball, form: Schur, Q: Ball) -> Ball | None:
    """X with ``A X + X A' + Q = 0`` for each Q of a stack; None unless A is proved stable.

    A residual within ``e diag(rates)`` leaves an error within ``e Z``, for `dissipating`'s Z.
    """
    X = np.array([lyapunov(form, forcing) for forcing in Q.mid])
    half = A @ X
    residual = (half + half.T + Q).size
    typical = (residual / (residual.max(axis=(1, 2), keepdims=True) + TINY)).sum(axis=(0, 1))
    for floor in FLOORS:
        rates = floored(typical, floor)
        Z = dissipating(A, form, rates)
        if Z is not None:
            excess = (balls.dominating_diagonal(residual, rates) / rates).max(axis=1)
            root = np.sqrt(Z.diagonal())
            return Ball(X, 1.01 * excess[:, None, None] * np.outer(root, root))
    return None


def least_h2_square(system: Matrices, form: Schur) -> float:
    """A lower bound on ``tr(C X C')``, where X is the covariance of the state."""
    A, B, C, _ = system
    X = lyapunov(form, B.mid @ B.mid.T)
    half = A @ X
    residual = (half + half.T + B @ B.T).size
    seen = abs(lyapunov(form.transposed, C.mid.T @ C.mid).diagonal())
    for floor in FLOORS:
        rates = balls.dominating_diagonal(residual, 1 / floored(seen, floor))
        rates = 1.001 * floored(rates, floor)
        Z = dissipating(A, form, rates)
        if Z is not None:
            square = (C @ X * C).sum() - (C @ Z * C).sum()
            return float(np.fmax(square.mid - square.rad, 0))
    return 0.0


def floored(sizes: Array, floor: float) -> Array:
    """Positive sizes, none below a share of the largest."""
    return np.maximum(sizes, floor * sizes.max() or TINY**0.5)


def least_gain(system: Matrices, omega: float) -> float:
    """A lower bound on the largest singular value at one frequency."""
    A, B, C, D = system
    shifted = 1j * omega * np.eye(len(A)) - A
    U, _, V = np.linalg.svd(C.mid @ np.linalg.solve(shifted.mid, B.mid) + D.mid, False)
    left = U[:, :1].conj().T
    right = V[:1].conj().T
    gain = left @ (C @ balls.solve(shifted, B @ right) + D @ right)
    lengths = np.linalg.norm(left) * np.linalg.norm(right) * (1 + 1e-12)
    return float(np.fmax(abs(gain.mid) - gain.rad, 0).item() / lengths)
