"""Newton's method on many small Hermitian matrix inequalities at once.

One proof needs thousands of problems with a few dozen unknowns. An SDP solver's set-up alone
would cost more than a whole solve does here, where a stack of problems shares each NumPy call.
Nothing that this module returns is trusted: the multipliers are checked afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.matrices.balls import cholesky
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import adjoint

_STEPS = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 1, 1.4, 2, 3, 5, 10, 20])  # tried in each direction
_TO_EDGE = np.array([0.3, 0.6, 0.8, 0.93])  # and these shares of the way to the boundary


def hermitian(M: Array) -> Array:
    return (M + adjoint(M)) / 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """The unknowns: the real and the imaginary parts of some entries of Z, then plain numbers."""

    rows: Array
    columns: Array
    size: int

    @property
    def count(self) -> int:
        return 2 * len(self.rows)

    def matrix(self, x: Array) -> Array:
        """Z for each row of x, shaped (problems, 1, size, size)."""
        Z, half = np.zeros((len(x), 1, self.size, self.size), complex), len(self.rows)
        Z[:, 0, self.rows, self.columns] = x[:, :half] + 1j * x[:, half : 2 * half]
        return Z

    def pull_back(self, QXP: Array) -> Array:
        """The gradient of ``tr(X Phi)`` in the entries of Z, from ``Q X P*``."""
        g = QXP[..., self.columns, self.rows]
        return np.concatenate([g.real, -g.imag], axis=-1)


@dataclass(frozen=True, eq=False)
class Inequalities:
    """``Phi = base + sum x[k] dense[k] + He(P* Z Q) < 0``, by problem and then by inequality.

    With `lead`, that many first rows and columns are not constrained. The cost then includes the
    trace of their Schur complement Y, the least matrix that would make up for them.
    """

    base: Array
    dense: Array
    P: Array
    Q: Array
    lead: int = 0

    def __getitem__(self, index: Array) -> Inequalities:
        return Inequalities(
            self.base[index], self.dense[index], self.P[index], self.Q[index], self.lead
        )

    def linear(self, pattern: Pattern, x: Array) -> Array:
        """``Phi - base``, shaped (problems, inequalities, n, n)."""
        Phi = hermitian(adjoint(self.P) @ (pattern.matrix(x) @ self.Q))
        for k in range(self.dense.shape[2]):
            Phi += x[:, pattern.count + k, None, None, None] * self.dense[:, :, k]
        return Phi


class Local:
    """Some inequalities at a point, with ``inv(-Phi) = W W*`` and ``Y = Xi* Phi Xi``."""

    def __init__(self, lmis: Inequalities, pattern: Pattern, x: Array) -> None:
        self.lmis, self._pattern = lmis, pattern
        self.W, self.Xi, self.Y, feasible = eliminated(
            lmis.base + lmis.linear(pattern, x), lmis.lead
        )
        self.feasible = feasible.all(axis=1)

    def derivatives(self, weight: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of ``weight * tr(Y) - log det(-Phi)``."""
        lmis, pattern = self.lmis, self._pattern
        S = G = X = self.W @ adjoint(self.W)
        if lmis.lead:
            pull = weight[:, None, None, None] * (self.Xi @ adjoint(self.Xi))
            G, X = S + pull, S + 2 * pull
        U, k = np.concatenate([lmis.P, lmis.Q], axis=2), pattern.size
        US, UX = U @ S, U @ X
        s = US @ adjoint(U)
        x = UX @ adjoint(U) if lmis.lead else s
        i, j = pattern.rows, pattern.columns + k

        def pairs(a: Array, b: Array, c: Array, d: Array) -> Array:
            """``s[a_p, b_q] x[c_q, d_p]`` for entries p and q of Z, summed over inequalities."""
            left = s.reshape(*s.shape[:2], -1).take(2 * k * a[:, None] + b, axis=2)
            left *= x.reshape(*x.shape[:2], -1).take(2 * k * c + d[:, None], axis=2)
            return left.sum(axis=1)

        same = pairs(j, i, j, i)
        same, crossed = same + same.swapaxes(1, 2), pairs(j, j, i, i) + pairs(i, i, j, j).conj()
        plus, minus = (crossed + same) / 4, (crossed - same) / 4
        unknowns = pattern.count + lmis.dense.shape[2]
        g, H = np.zeros((len(S), unknowns)), np.zeros((len(S), unknowns, unknowns))
        n, half = pattern.count, len(i)
        g[:, :n] = pattern.pull_back((s + x)[:, :, k:, :k].sum(axis=1) / 2)
        H[:, :half, :half], H[:, :half, half:n] = plus.real, minus.imag
        H[:, half:n, :half], H[:, half:n, half:n] = -plus.imag, minus.real
        if lmis.dense.shape[2]:
            images = hermitian(X[:, :, None] @ lmis.dense @ S[:, :, None])
            mixed = lmis.Q[:, :, None] @ images @ adjoint(lmis.P)[:, :, None]
            H[:, n:, :n] = pattern.pull_back(mixed.sum(axis=1))
            H[:, :n, n:] = H[:, n:, :n].swapaxes(1, 2)
            H[:, n:, n:] = np.einsum("blpij,blqij->bpq", images, lmis.dense.conj()).real
            g[:, n:] = np.einsum("blij,blpij->bp", G, lmis.dense.conj()).real
        return g, H

    def along(self, dx: Array) -> tuple[Array, Array, Array]:
        """For a direction: how -Phi shrinks in each eigenvector, and tr(Y)'s slope and bends."""
        change = self.lmis.linear(self._pattern, dx)
        half = adjoint(self.W) @ change
        if not self.lmis.lead:
            rates = np.linalg.eigvalsh(half @ self.W).reshape(len(dx), -1)
            return rates, np.zeros(len(dx)), 0 * rates
        rates, U = np.linalg.eigh(half @ self.W)
        slope = (self.Xi.conj() * (change @ self.Xi)).real.sum(axis=(1, 2, 3))
        bends = (abs(adjoint(U) @ (half @ self.Xi)) ** 2).sum(axis=-1)
        return rates.reshape(len(dx), -1), slope, bends.reshape(len(dx), -1)


def eliminated(Phi: Array, lead: int) -> tuple[Array, Array, Array, Array]:
    """W, Xi and Y as in `Local`, and whether the constrained part is negative definite."""
    L, feasible = cholesky(-Phi[..., lead:, lead:])
    W = np.zeros((*Phi.shape[:-1], L.shape[-1]), complex)
    W[..., lead:, :] = adjoint(np.linalg.inv(L))
    coupling = adjoint(W) @ Phi[..., :lead]
    Y = Phi[..., :lead, :lead] + adjoint(coupling) @ coupling
    return W, np.eye(Phi.shape[-1], lead) + W @ coupling, Y, feasible


def newton_step(parts: Sequence[Local], cost: Array, weight: Array) -> tuple[Array, Array]:
    """A step that lowers ``cost . x + weight * tr(Y)`` plus the barrier; the squared decrement."""
    derivatives = [part.derivatives(weight) for part in parts]
    g, H = cost + sum(pair[0] for pair in derivatives), sum(pair[1] for pair in derivatives)
    diagonal = np.einsum("bii->bi", H)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    H = H * scale[:, :, None] * scale[:, None, :]
    sound = np.asarray(np.isfinite(H).all(axis=(1, 2)) & np.isfinite(g).all(axis=1))
    H = np.where(sound[:, None, None], H, 0) + 1e-11 * np.eye(g.shape[1])
    dx = -scale * np.linalg.solve(H, (scale * g)[:, :, None])[:, :, 0]
    dx[~sound] = 0

    # The cost along the line is known in closed form, so many lengths can be compared at once.
    rates, slopes, bends = zip(*(part.along(dx) for part in parts), strict=True)
    rate, bend = (np.concatenate(each, axis=1)[:, None, :] for each in (rates, bends))
    edge = 1 / np.maximum(rate.max(axis=2), 1 / _STEPS[-1])
    lengths = np.hstack([np.minimum(_STEPS, edge * _TO_EDGE[-1]), edge * _TO_EDGE])
    left = 1 - lengths[:, :, None] * rate
    change = lengths * ((cost * dx).sum(axis=1) + weight * sum(slopes))[:, None]
    change += weight[:, None] * lengths**2 * (bend / left).sum(axis=2) - np.log(left).sum(axis=2)
    length = np.take_along_axis(lengths, np.nan_to_num(change).argmin(axis=1)[:, None], 1)
    return length * dx, np.nan_to_num(-(g * dx).sum(axis=1))
