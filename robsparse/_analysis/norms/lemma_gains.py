"""Lemma 3's bound, one frequency at a time."""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import Channels
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.frequency import adjoint


class Gains:
    """The least gamma that Lemma 3 allows at each frequency, for fixed multipliers.

    N is the response from [d; w] to [z; v], where w = Delta v. With the multipliers folded in
    and N's rows split into Nz and Nv, the lemma asks for ``Nz* Nz / gamma^2 + Nv* Nv < I``. So
    gamma^2 is the top eigenvalue of the pencil ``(Nz* Nz, I - Nv* Nv)``.

    N has the shape (frequencies, z + v, d + w), and theta holds each block's log-multiplier.

    Attributes
    ----------
    feasible : ndarray of bool
        For each frequency, whether ``Nv* Nv < I``, without which no gamma will do.
    """

    def __init__(self, N: Array, channels: Channels, theta: Array) -> None:
        self._channels = channels
        columns, rows = channels.weights(theta)
        self._z, self._d = N.shape[1] - len(rows), N.shape[2] - len(columns)
        self._weights = np.append(np.ones(self._z), rows), np.append(np.ones(self._d), columns)
        self._weighted = N = N * np.outer(*self._weights)
        # Many blocks on few states are many copies of a few signals, which then stand for them.
        self._bases = list(map(port_basis, channels.spans, (rows, columns), (self._z, self._d)))
        N = N if self._bases[0] is None else self._bases[0].T @ N
        N = N if self._bases[1] is None else N @ self._bases[1]
        self._Nz, self._Nv = self._split(N)

        # inv(sqrt(I - Nv* Nv)) = I + R* R, with R as flat as Nv.
        self._R, self.feasible = self._Nv, np.ones(len(N), bool)
        if self._Nv.shape[1]:
            load, U = np.linalg.eigh(self._Nv @ adjoint(self._Nv))
            self.feasible = load[:, -1] < 1
            root = np.sqrt(np.where(load < 1, 1 - load, 1))
            self._R = adjoint(U) @ self._Nv / np.sqrt(root * (1 + root))[:, :, None]
        # The pencil's eigenvalues are the squared singular values of M = Nz (I + R* R).
        self._M = self._Nz
        if self._Nv.shape[1]:
            self._M = self._Nz + self._Nz @ adjoint(self._R) @ self._R
        self._flat = self._M.shape[1] < self._M.shape[2]
        self._gram = self._M @ adjoint(self._M) if self._flat else adjoint(self._M) @ self._M

    def _split(self, N: Array) -> tuple[Array, Array]:
        """The rows that gamma divides, and the others."""
        return N[:, : self._z], N[:, self._z :]

    @cached_property
    def _squares(self) -> Array:
        return np.maximum(np.linalg.eigvalsh(self._gram), 0)

    @property
    def values(self) -> Array:
        """Gamma at each frequency; infinite where these multipliers allow none."""
        return np.where(self.feasible, np.sqrt(self._squares[:, -1]), np.inf)

    @property
    def traces(self) -> Array:
        """The sum of the pencil's eigenvalues, whose integral bounds the squared H2 norm."""
        return np.where(self.feasible, self._squares.sum(axis=1), np.inf)

    def peak(self, sharpness: float) -> float:
        """A smooth maximum: the norm of that order of all singular values at all frequencies."""
        top = self._squares.max()
        if top == 0:
            return 0.0
        return float(top**0.5 * ((self._squares / top) ** (sharpness / 2)).sum() ** (1 / sharpness))

    def slopes(self, sharpness: float) -> tuple[Array, tuple[Array, Array], Array]:
        """The frequencies that bear on `peak`, its gradient ``L R*`` in their N, and in theta.

        For an eigenvector u with ``u* (I - Nv* Nv) u = 1``, the eigenvalue g moves by
        ``2 Re((Nz u)* dNz u + g (Nv u)* dNv u)``. L and R have a column for each u that counts.
        """
        peak = self.peak(sharpness)
        if peak == 0:
            left, right = (np.zeros((0, len(side), 1)) for side in self._weights)
            return np.zeros(0, int), (left, right), np.zeros(self._channels.count)
        shares = (self._squares / peak**2) ** (sharpness / 2)
        kept = np.flatnonzero(shares[:, -1] > 1e-6)
        rank = int((shares > 1e-6).sum(axis=1).max())
        squares, shares = self._squares[kept, None, -rank:], shares[kept, None, -rank:]
        squares = np.maximum(squares, 1e-30 * peak**2)
        U = np.linalg.eigh(self._gram[kept])[1][:, :, -rank:]
        if self._flat:
            U = adjoint(self._M[kept]) @ U / np.sqrt(squares)
        R = self._R[kept]
        U = U + adjoint(R) @ (R @ U)
        images = np.concatenate([self._Nz[kept] @ U / squares, self._Nv[kept] @ U], axis=1)
        left, right = (
            side if basis is None else basis @ side
            for side, basis in zip((peak * images * shares, U), self._bases, strict=True)
        )
        N, z, d = self._weighted[kept], self._z, self._d
        columns, rows = self._channels.totals(
            (adjoint(N[:, :, d:]) @ left * right[:, d:].conj()).real.sum(axis=(0, 2)),
            (N[:, z:] @ right * left[:, z:].conj()).real.sum(axis=(0, 2)),
        )
        factors = left * self._weights[0][:, None], right * self._weights[1][:, None]
        return kept, factors, (columns - rows) / 2


class LoopGains(Gains):
    """The weighted norm at each frequency of a response from w to v alone. It is always finite."""

    def _split(self, N: Array) -> tuple[Array, Array]:
        return N, N[:, :0]


def port_basis(span: Array | None, weights: Array, first: int) -> Array | None:
    """Orthonormal, for the first ports and for the weighted span of the others."""
    if span is None:
        return None
    basis = np.eye(first + len(span), first + span.shape[1])
    basis[first:, first:] = np.linalg.qr(weights[:, None] * span)[0]
    return basis
