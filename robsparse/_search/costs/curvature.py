"""Gauss-Newton models of the costs' Hessians, a block of entries at a time.

A change dK changes the loop by T dK Y, where T leads from u to z and Y from d to y. In the
loop's eigenvectors, the squared H2 norm of that product has a closed form, through the Cauchy
matrix ``-1 / (p_i + p_j* + h p_i p_j*)`` of its poles. For the entries (a, b) and (c, d),

    H = sum over lags of (autocorrelation of T)[a, c] * (autocorrelation of Y)[b, d].
"""

from __future__ import annotations

from functools import reduce
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from ..._numerics.matrices.products import product
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.frequency import adjoint, modal_form
from ..._numerics.systems.time_domain import tustin_poles

_WORST_CONDITION = 1e6  # of the eigenvectors
_NUDGES = (0, 1e-8, 1e-6, 1e-4, 1e-2, 1)  # of A, in turn, until its eigenvectors are that good
_FACTORED = 150  # states, from which the Cauchy matrix is worth factorising


class Hessian(Protocol):
    """A model of a cost's second derivatives in a gain, which is never negative definite."""

    def diagonal(self) -> Array:
        """The second derivative in each entry of the gain."""

    def block(self, rows: Array, columns: Array) -> Array:
        """The Hessian over the entries (rows, columns)."""


class Curvature:
    """A sum of Hessians."""

    def __init__(self, terms: list[Hessian]) -> None:
        self._terms = terms

    def diagonal(self) -> Array:
        return reduce(np.add, (term.diagonal() for term in self._terms))

    def block(self, rows: Array, columns: Array) -> Array:
        return reduce(np.add, (term.block(rows, columns) for term in self._terms))


class SampledHessian:
    """That of ``sum(weights * |T dK Y|^2) / 2``, for stacks of complex matrices T and Y."""

    def __init__(self, T: Array, Y: Array, weights: Array) -> None:
        self._left = weights[:, None, None] * (adjoint(T) @ T)
        self._right = (Y @ adjoint(Y)).conj()

    def diagonal(self) -> Array:
        left, right = (M.diagonal(axis1=1, axis2=2).real for M in (self._left, self._right))
        return left.T @ right

    def block(self, rows: Array, columns: Array) -> Array:
        pairs = zip(self._left, self._right, strict=True)
        in_rows, in_columns = np.ix_(rows, rows), np.ix_(columns, columns)
        return reduce(np.add, ((left[in_rows] * right[in_columns]).real for left, right in pairs))


class DiagonalHessian:
    """One that couples no two entries."""

    def __init__(self, entries: Array) -> None:
        self._entries = entries

    def diagonal(self) -> Array:
        return self._entries

    def block(self, rows: Array, columns: Array) -> Array:
        return np.diag(self._entries[rows, columns])


class GaussNewton:
    """One loop's Hessian, kept as factors in its modes: O(n^2) numbers, whatever the size of K."""

    def __init__(
        self,
        loop: Matrices,
        shape: tuple[int, ...],
        time: tuple[float, float],
        factor: float,
        robust: tuple[Array, Array, Array] | None = None,
    ) -> None:
        """For a loop from ``[d; u]`` to ``[z; y]``, and `time` as (step, bandwidth of feedthrough).

        `robust` holds the weighted inputs, outputs and feedthrough from u of the uncertainty.
        """
        (A, B, C, D), (m, q), (h, bandwidth) = loop, shape, time
        poles, V, W = _near_modes(A, h)
        self._cauchy = cauchy = -1 / (
            poles[:, None] + poles.conj() + h * np.outer(poles, poles.conj())
        )
        self._Bu, self._Cy = product(W, B[:, -m:]), product(C[-q:], V)
        Dzu, Dyd = D[:-q, -m:], D[-q:, :-m]
        Bd, Cz = product(W, B[:, :-m]), product(C[:-q], V)
        if robust:
            # The uncertainty acts as more disturbances, and as more outputs with the weight at
            # which the best multipliers balance the two.
            Bw, E, EB = W @ robust[0], robust[1] @ V, robust[2]
            Bd = np.hstack([Bd, Bw])
            own = Bw[:, : Bw.shape[1] - len(E)]
            entering = np.vdot(own, (adjoint(Cz) @ Cz * cauchy.T) @ own).real
            read = np.vdot(E @ (Bd @ adjoint(Bd) * cauchy), E).real
            weight = np.sqrt(abs(entering) / (abs(read) or 1.0))
            Cz, Dzu = np.vstack([Cz, weight * E]), np.vstack([Dzu, weight * EB])

        # The correlations of T and of Y: at a lag of one step, and then at none.
        CX = product(self._Cy, product(Bd, adjoint(Bd), symmetric=True) * cauchy)
        BL = product(adjoint(self._Bu), product(adjoint(Cz), Cz, symmetric=True) * cauchy.T)
        noise = Dyd @ adjoint(Bd[:, : Dyd.shape[1]]) if Dyd.any() else 0
        self._P = 2 * factor * (CX * (1 + h * poles).conj() + noise)
        self._N = BL * (1 + h * poles) + product(Dzu.T, Cz)
        direct, pushed = Dzu.T @ Dzu, product(BL, self._Bu).real
        covariance = product(CX, adjoint(self._Cy), symmetric=True).real
        self._static = [(direct + h * pushed, 2 * factor * covariance)]
        if Dyd.any():
            self._static.append((pushed + bandwidth * direct, 2 * factor * Dyd @ Dyd.T))

    def diagonal(self) -> Array:
        dynamic = reduce(
            product, [self._N * self._Bu.T, self._cauchy, (self._P * self._Cy.conj()).T]
        )
        return sum(np.outer(R.diagonal(), S.diagonal()) for R, S in self._static) + 2 * dynamic.real

    @cached_property
    def _factors(self) -> list[Array]:
        """Of the Cauchy matrix, whose rank is low unless its poles ring far apart."""
        if len(self._cauchy) >= _FACTORED:
            size = np.sqrt(self._cauchy.diagonal().real)
            L, order, rank, _ = lapack.zpstrf(self._cauchy / np.outer(size, size), 1e-15, lower=1)
            if 3 * rank < len(L):
                L = size[:, None] * np.tril(L)[np.argsort(order), :rank]
                return [L, adjoint(L)]
        return [self._cauchy]

    def block(self, rows: Array, columns: Array) -> Array:
        present, place = np.unique(rows, return_inverse=True)
        P, Bu = self._P[columns], self._Bu[:, present].T
        M = np.empty((len(rows), len(rows)))
        for row in present:
            mine = rows == row
            weighted = reduce(np.matmul, self._factors, self._N[row] * Bu)[place] * P
            # Re(conj(a) b), as one real product.
            left = np.ascontiguousarray(self._Cy[columns[mine]])
            M[mine] = left.view(float) @ weighted.view(float).T
        return (
            M
            + M.T
            + sum(R[np.ix_(rows, rows)] * S[np.ix_(columns, columns)] for R, S in self._static)
        )


def _near_modes(A: Array, step: float) -> tuple[Array, Array, Array]:
    """A stable modal form of A, or of a matrix nearby if A has too few eigenvectors."""
    noise = np.random.default_rng(0).standard_normal(A.shape) * np.median(abs(A).max(axis=1))
    for size in _NUDGES:
        modes = modal_form(A + size * noise, _WORST_CONDITION)
        if modes:
            break
    else:
        modes = -np.ones(len(A)), np.eye(len(A)), np.eye(len(A))
    poles, V, W = modes
    poles = tustin_poles(poles, step)
    return (
        tustin_poles(-abs(poles.real) + 1j * poles.imag, -step),
        V.astype(complex),
        W.astype(complex),
    )
