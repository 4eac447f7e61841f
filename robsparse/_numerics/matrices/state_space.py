"""The four matrices of a system, as plain arrays or as balls, and the algebra on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array
from . import balls, precise
from .balls import Ball
from .scaling import EPS


class Matrices(NamedTuple):
    """``dx/dt = A x + B u``, ``y = C x + D u``."""

    A: Any
    B: Any
    C: Any
    D: Any

    def map(self, function: Callable[[Any], Any]) -> Matrices:
        return Matrices(*map(function, self))

    @property
    def mid(self) -> Matrices:
        return self.map(lambda M: M.mid)

    @property
    def transposed(self) -> Matrices:
        return Matrices(self.A.T, self.C.T, self.B.T, self.D.T)

    def part(self, outputs: Any, inputs: Any) -> Matrices:
        """The system between some of the inputs and outputs."""
        return Matrices(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs][:, inputs])

    def weighted(self, outputs: Any, inputs: Any) -> Matrices:
        """With a factor on each output and on each input."""
        outputs = outputs[:, None]
        return Matrices(self.A, self.B * inputs, self.C * outputs, self.D * outputs * inputs)


def split(M: Any, n: int) -> Matrices:
    """The blocks of ``[[A, B], [C, D]]``, for n states."""
    return Matrices(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def joined(system: Matrices) -> Any:
    return assembled([system[:2], system[2:]])


def with_gain(plant: Matrices, K: Any) -> Matrices:
    """The loop ``u = K y + r`` on the last inputs and outputs, where r now takes u's place.

    A change dK changes the loop by ``T dK Y``, with T from r to the outputs and Y from the
    inputs to y. That is how every gradient returns to the gain.
    """
    A, B, C, D = plant
    m, q = K.shape
    u, y = slice(B.shape[1] - m, None), slice(len(C) - q, None)
    K = effective_gain(K, D[y, u])
    KC = K @ C[y]
    A, C = A + B[:, u] @ KC, C + D[:, u] @ KC
    if not _is_nonzero(D[y]):
        return Matrices(A, B, C, D)
    KD = K @ D[y]
    return Matrices(A, B + B[:, u] @ KD, C, D + D[:, u] @ KD)


def effective_gain(K: Any, Dyu: Any) -> Any:
    """The gain from ``y - Dyu u`` to u, once the algebraic loop is solved."""
    return solved(np.eye(len(K)) - K @ Dyu, K) if _is_nonzero(Dyu) else K


def is_well_posed(K: Array, Dyu: Array) -> bool:
    """Whether ``I - K Dyu`` is further from singular than round-off could put it."""
    if not Dyu.any():
        return True
    gains = np.linalg.eigvals(K @ Dyu)
    return bool(abs(1 - gains).min() > 1e3 * EPS * max(1, abs(gains).max()))


def solved(A: Any, B: Any) -> Any:
    """``inv(A) B`` for arrays or balls, with exact zeros wherever no chain of entries leads."""
    links, found = (1.0 * ((M.size if isinstance(M, Ball) else M) != 0) for M in (A, B))
    while True:  # each pass doubles the length of the chains that are followed
        wider = 1.0 * (links @ found + found > 0)
        if wider.sum() <= found.sum():
            break
        found = wider
        links = 1.0 * (links @ links + links > 0)
    if not isinstance(A, Ball):
        return np.where(found, np.linalg.solve(A, B), 0.0)
    if isinstance(A, precise.Precise):
        return precise.solve(A, B, found > 0)
    X = balls.solve(A, B)
    return Ball(np.where(found, X.mid, 0.0), np.where(found, X.rad, 0.0))


def _is_nonzero(M: Any) -> bool:
    return bool((M.size if isinstance(M, Ball) else M).any())


def without_feedthrough(system: Matrices) -> Matrices | None:
    """A strictly proper system with the same bounded-real inequality; None unless ``|D| < 1``.

    For balls its inequality is a little stricter, so that it implies the original's.
    """
    A, B, C, D = system
    if not _is_nonzero(D):
        return system
    slack = np.eye(len(D)) - D @ D.T
    try:
        W = np.linalg.inv(np.linalg.cholesky(balls.exact(slack).mid))
    except np.linalg.LinAlgError:
        return None
    if isinstance(D, Ball):
        W = W * (1 + 4 * (W @ slack @ W.T).rad.sum(axis=1).max() + 8 * len(W) * EPS)
        if not balls.is_positive(W @ slack @ W.T - np.eye(len(W))):
            return None
    C, extra = W @ C, B @ (W @ D).T
    return Matrices(A + extra @ C, side_by_side(B, extra), C, np.zeros((len(C), 0)))


def side_by_side(*parts: Any) -> Any:
    """Arrays or balls, joined as ``numpy.hstack`` joins them."""
    return assembled([parts])


def assembled(rows: Any) -> Any:
    """As ``numpy.block``; a ball if any part is one."""
    if any(isinstance(item, Ball) for row in rows for item in row):
        return precise.block(rows)
    return np.block([list(row) for row in rows])


def reached(links: Array, start: Array) -> Array:
    """The nodes that a chain of links leads to; ``links[i, j]`` leads from j to i."""
    found = frontier = start
    while frontier.any():
        frontier = links[:, frontier].any(axis=1) & ~found
        found = found | frontier
    return found
