"""Symmetric matrices that are affine in matrix unknowns, and the Hessians that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._numerics.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Unknown:
    """A matrix whose entries (rows, columns) are a run of the vector x, from `start`."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    start: int
    symmetric: bool

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.rows))

    def matrix(self, x: Array) -> Array:
        V = np.zeros(self.shape)
        V[self.rows, self.columns] = x[self.span]
        if self.symmetric:
            V[self.columns, self.rows] = x[self.span]
        return V

    def entries(self, V: Array) -> Array:
        return V[self.rows, self.columns]

    def pull_back(self, G: Array) -> Array:
        """The gradient in x of ``<G, matrix(x)>``."""
        if self.symmetric:
            G = G + G.T - np.diag(G.diagonal())
        return self.entries(G)

    @property
    def weights(self) -> Array:
        """Halves the diagonal of a symmetric unknown, which ``e_i e_j' + e_j e_i'`` doubles."""
        return np.where(self.symmetric & (self.rows == self.columns), 0.5, 1.0)


class Layout:
    """Hands out consecutive places in x."""

    def __init__(self) -> None:
        self.size = 0

    def scalars(self, count: int) -> range:
        self.size += count
        return range(self.size - count, self.size)

    def matrix(self, pattern: Array, *, symmetric: bool = False) -> Unknown:
        rows, columns = np.nonzero(np.triu(pattern) if symmetric else pattern)
        return Unknown(pattern.shape, rows, columns, self.scalars(len(rows)).start, symmetric)


@dataclass(frozen=True, eq=False)
class Affine:
    """``constant + sum (L V R' + R V' L') + sum x[k] M``, over `terms` and `scalars`."""

    constant: Array
    terms: Sequence[tuple[Unknown, Array, Array]]
    scalars: dict[int, Array] = field(default_factory=dict)

    def linear(self, x: Array) -> Array:
        half = sum(L @ unknown.matrix(x) @ R.T for unknown, L, R in self.terms)
        return half + np.transpose(half) + sum(x[k] * M for k, M in self.scalars.items())

    def add_adjoint(self, Z: Array, x: Array) -> None:
        """Add the gradient of ``<Z, linear(x)>`` to x, for symmetric Z."""
        for unknown, L, R in self.terms:
            x[unknown.span] += unknown.pull_back(2 * L.T @ Z @ R)
        for k, M in self.scalars.items():
            x[k] += np.vdot(Z, M)


def fill_hessian(H: Array, forms: Sequence[tuple[Affine, Array, Array]]) -> None:
    """Set H's upper triangle to the Hessian of the sum of ``tr(P dM Q dM) / 2`` over (M, P, Q).

    The scalars must come after the matrices in x.
    """
    products: dict[tuple[Unknown, Unknown], list[tuple[Array, Array, Array, Array]]] = {}
    for affine, P, Q in forms:
        # A symmetric unknown's entry is at (i, j) and at (j, i).
        terms = [*affine.terms, *((V, R, L) for V, L, R in affine.terms if V.symmetric)]
        for first, L1, R1 in terms:
            for F, G in [(2 * P, P)] if P is Q else [(P, Q), (Q, P)]:
                LF, RG = L1.T @ F, R1.T @ G
                products_with = ((V, L, R) for V, L, R in terms if V.start >= first.start)
                for second, L2, R2 in products_with:
                    factors = LF @ L2, RG @ R2, LF @ R2, RG @ L2
                    products.setdefault((first, second), []).append(factors)

    H[:] = 0
    for (first, second), listed in products.items():
        # Entry (ij, kl) is the sum of a[i, k] b[j, l] + c[i, l] d[j, k]: one product per row.
        a, b, c, d = (np.stack(factor, axis=1) for factor in zip(*listed, strict=True))
        flat = second.rows * second.shape[1] + second.columns
        weights = second.weights
        block = H[first.span, second.span]
        row_weights = first.weights
        for start in range(0, len(first.rows), 32):  # few enough rows to stay in the cache
            part = slice(start, start + 32)
            i = first.rows[part]
            j = first.columns[part]
            left = np.concatenate([a[i], d[j]], axis=1) * row_weights[part, None, None]
            full = left.swapaxes(1, 2) @ np.concatenate([b[j], c[i]], axis=1)
            block[part] = full.reshape(len(i), -1).take(flat, axis=1) * weights
    for affine, P, Q in forms:
        for k, M in affine.scalars.items():
            image = P @ M @ Q
            affine.add_adjoint((image + image.T) / 2, H[:, k])
