"""Marginal modes that z cannot see in the reference loop, such as a grid's common angle.

Moving such a mode's pole changes nothing from d to z, for the reference or for any gain that treats
the mode as the reference does. So the plant is analysed with that pole moved well inside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._numerics.arrays import Array
from .._numerics.state_space import Matrices, with_gain
from .._numerics.time_domain import growth

NEAR = 1e-5  # of the size of A: the poles that are looked at. Round-off splits a double pole.
_EXACT = 1e-11  # of the same: a pole that counts as marginal, and a subspace as invariant
# A sum this small beside its terms counts as zero. A Riccati equation with such a mode, or the root
# of a singular weight, leaves the root of the round-off.
CANCELS = 1e-6
_APART = 1e-3  # of the slowest other pole: how near to the edge the loop must have these modes


class Drifts(NamedTuple):
    """The plant's A less ``V W`` has these modes stable, and is otherwise the same."""

    V: Array
    W: Array
    y: Array  # what the measurements read of V
    u: Array  # and what the reference makes of that

    def are_kept_by(self, K: Array) -> bool:
        return bool(_cancels(K @ self.y - self.u, abs(K) @ abs(self.y), CANCELS).all())

    def kept(self, K: Array) -> Array:
        """The nearest gain on K's pattern that keeps them, where there is one."""
        K = K.copy()
        for row, wanted in zip(K, self.u, strict=True):
            sizes = abs(row)
            row -= sizes * la.lstsq(self.y.T * sizes, row @ self.y - wanted, cond=1e-9)[0]
            row[abs(row) < 1e-9 * sizes] = 0
        return K


def unseen(A: Array, C: Array, terms: Array, step: float, tol: float) -> tuple[Array, Array] | None:
    """V and its left inverse, for the marginal modes in which ``C V`` cancels beside `terms`."""
    A, (x, _) = la.matrix_balance(A, permute=False, separate=True)
    size, C, terms = np.linalg.norm(A, 1) or 1.0, C * x, terms * x
    try:
        _, U, count = la.schur(
            A, sort=lambda re, im: abs(growth(np.array(re + 1j * im), step)) < NEAR * size
        )
    except np.linalg.LinAlgError:
        return None
    V, seen = U[:, :count], C / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
    V = V @ _null(seen @ V, tol)
    while V.shape[1] > (N := _null((A @ V - V @ (V.T @ A @ V)) / size, tol)).shape[1]:
        V = V @ N
    if not V.shape[1]:
        return None
    V = V * (np.linalg.norm(V, axis=1, keepdims=True) > 1e-2 * tol**0.75)
    rates = growth(np.linalg.eigvals(V.T @ A @ V), step) / size
    if rates.max() < -_EXACT or rates.mean() > _EXACT:
        return None
    return (x[:, None] * V, V.T / x) if _cancels(C @ V, terms @ abs(V), tol).all() else None


def cleaned(left: Array, right: Array) -> Array:
    """A product, without the rows that cancel."""
    product = left @ right
    return product * ~_cancels(product, abs(left) @ abs(right), CANCELS)[:, None]


def _cancels(value: Array, terms: Array, tol: float) -> Array:
    return np.linalg.norm(value, axis=1) <= tol * np.linalg.norm(terms, axis=1)


def _null(M: Array, tol: float) -> Array:
    if not M.size:
        return np.eye(M.shape[1])
    _, sizes, V = np.linalg.svd(np.linalg.qr(M, mode="r"))
    return V[int((sizes > tol).sum()) :].T


def find_drifts(plant: Matrices, K: Array, step: float) -> Drifts | None:
    """For a plant from u to y, with every output that must not see the modes before y.

    The modes are the plant's own, which K ignores, or else exactly those of the closed loop.
    """
    q, loop = K.shape[1], with_gain(plant, K)
    poles = np.linalg.eigvals(loop.A)
    if growth(poles, step).max() < -NEAR * abs(poles).max():
        return None
    C, Cy, size = plant.C[:-q], plant.C[-q:], abs(loop.C[-q:])
    terms = np.vstack([abs(C), abs(K) @ abs(Cy)])
    own = unseen(plant.A, np.vstack([C, K @ Cy]), terms, step, CANCELS)
    terms = abs(C) + abs(plant.D[:-q]) @ abs(K) @ size
    exact = unseen(loop.A, loop.C[:-q], terms, step, _EXACT)
    poles = poles[np.argsort(abs(growth(poles, step)))]
    found = [each for each in (own, exact) if each and _stand_apart(poles, len(each[1]), step)]
    if not found:
        return None
    V, W = max(found, key=lambda each: len(each[1]))
    rate = float(np.median(abs(poles[len(W) :]))) if len(poles) > len(W) else 0.0
    rate = rate or 1.0
    W = min(rate, 0.5) * (np.eye(len(W)) + W @ loop.A @ V) @ W if step else rate * W
    return Drifts(V, W, y := cleaned(loop.C[-q:], V), cleaned(K, y))


def _stand_apart(poles: Array, count: int, step: float) -> bool:
    """Whether the first poles are marginal beside all others, and not only beside the fastest.

    In a stiff loop, such as `hinfsyn` makes, ordinary modes cancel to the size of round-off too.
    """
    off, others = abs(growth(poles[:count], step)), abs(poles[count:])
    return bool(off.max() <= _APART * others.min(initial=np.inf))
