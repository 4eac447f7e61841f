"""Frequency responses, and Lemma 3's bound one frequency at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from ._arrays import Array
from ._linalg import Schur, schur
from ._system import Channels


def adjoint(N: Array) -> Array:
    return N.conj().swapaxes(-1, -2)


class Resolvent:
    """``inv(j omega I - A)`` at many frequencies, from one factorisation of A.

    Given A itself, it uses the eigenvectors if they are well conditioned, which is faster than
    the Schur form and less accurate.
    """

    def __init__(self, A: Array | Schur) -> None:
        self._T: Array | None = None
        if not isinstance(A, Schur):
            if modes := modal_form(A, 1e6):
                self.poles, self._right, self._left = modes
                return
            A = schur(A)
        self._T, self._right = la.rsf2csf(A.T, A.U)
        self.poles, self._left = self._T.diagonal(), self._right.conj().T

    def transfer(self, C: Array, B: Array) -> Callable[[Array], Array]:
        """The function from frequencies to the stack of ``C inv(j omega I - A) B``."""
        C, B = C @ self._right, self._left @ B

        def at(omega: Array) -> Array:
            if self._T is None:
                diagonal = 1 / (1j * omega[:, None] - self.poles)
                if len(C) < B.shape[1]:
                    return (C * diagonal[:, None, :]) @ B
                return C @ (B * diagonal[:, :, None])
            shifted = np.asfortranarray(-self._T)
            stack = np.empty((len(omega), len(C), B.shape[1]), complex)
            for k, frequency in enumerate(omega):
                np.fill_diagonal(shifted, 1j * frequency - self.poles)
                stack[k] = C @ lapack.ztrtrs(shifted, B)[0]
            return stack

        return at


def modal_form(A: Array, max_condition: float) -> tuple[Array, Array, Array] | None:
    """Eigenvalues, eigenvectors and their inverse; None if that is too ill-conditioned."""
    try:
        poles, V = np.linalg.eig(A)
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        return None
    return (poles, V, W) if abs(W).max() < max_condition else None


def frequency_grid(poles: Array, points: int, *, spread: bool = True) -> Array:
    """Zero, `points` frequencies across the poles' range, and as many sharp resonances."""
    size = abs(poles)
    ringing = poles[poles.imag > 3 * abs(poles.real)]
    sharpest = ringing[np.argsort(abs(ringing.real / ringing.imag))[:points]]
    across = np.geomspace(size.min() / 3, size.max() * 2, points if spread else 0)
    return distinct(np.concatenate([[0.0], across, sharpest.imag]))


def distinct(omega: Array) -> Array:
    """Sorted, without the frequencies that differ only by round-off."""
    omega = np.sort(omega)
    return omega[np.diff(omega, prepend=-1.0) > 1e-11 * omega]


def local_peaks(values: Array) -> Array:
    """The indices of the local maxima, highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return peaks[np.argsort(-values[peaks], kind="stable")]


def extended(
    gain: Callable[[Array], Array], omega: Array, values: Array, new: Array
) -> tuple[Array, Array]:
    """The sorted frequencies and their gains, with the `new` frequencies among them."""
    omega, first = np.unique(np.concatenate([omega, new]), return_index=True)
    return omega, np.concatenate([values, gain(new)])[first]


def climb(
    gain: Callable[[Array], Array], omega: Array, values: Array, peaks: int, rounds: int
) -> tuple[Array, Array]:
    """Add frequencies nearer to the tops of the highest `peaks` local maxima."""
    for _ in range(rounds):
        top = local_peaks(values)[:peaks]
        top = top[(top > 0) & (top < len(omega) - 1) & (values[top] > 0.6 * values.max())]
        if not len(top) or not 0 < values.max() < np.inf:
            break
        # Near a resonance 1 / gain^2 is a parabola in omega.
        left, right = omega[top] - omega[top - 1], omega[top + 1] - omega[top]
        depth = (values.max() / np.maximum(values, 1e-8 * values.max())) ** 2
        fall, rise = depth[top - 1] - depth[top], depth[top + 1] - depth[top]
        shift = (fall * right**2 - rise * left**2) / (2 * (fall * right + rise * left) + 1e-300)
        moves = abs(shift) > 1e-9 * omega[top]
        if not moves.any():
            break
        omega, values = extended(gain, omega, values, (omega[top] + shift)[moves])
    return omega, values


class Gains:
    """The least gamma that Lemma 3 allows at each frequency, for fixed multipliers.

    N is the response from [d; w] to [z; v], where w = Delta v. With the multipliers folded in
    and N's rows split into Nz and Nv, the lemma asks for ``Nz* Nz / gamma^2 + Nv* Nv < I``. So
    gamma^2 is the top eigenvalue of the pencil ``(Nz* Nz, I - Nv* Nv)``.

    With `stability`, N is the response from w to v alone, and gamma is its weighted norm.
    """

    def __init__(
        self, N: Array, channels: Channels, theta: Array, *, stability: bool = False
    ) -> None:
        self._channels = channels
        columns, rows = channels.weights(theta)
        self._w, self._v = N.shape[2] - len(columns), N.shape[1] - len(rows)
        self._weights = np.outer(
            np.concatenate([np.ones(self._v), rows]), np.concatenate([np.ones(self._w), columns])
        )
        self._N = N * self._weights
        split = N.shape[1] if stability else self._v
        self._Nz, self._Nv = self._N[:, :split], self._N[:, split:]

        # inv(sqrt(I - Nv* Nv)) = I + R* R, with R as flat as Nv.
        self._R, self.feasible = self._Nv, np.ones(len(N), bool)
        if self._Nv.shape[1]:
            load, U = np.linalg.eigh(self._Nv @ adjoint(self._Nv))
            self.feasible = load[:, -1] < 1
            root = np.sqrt(np.where(load < 1, 1 - load, 1))
            self._R = adjoint(U) @ self._Nv / np.sqrt(root * (1 + root))[:, :, None]
        self._M = self._widened(self._Nz)
        self._flat = self._M.shape[1] < self._M.shape[2]
        self._gram = self._M @ adjoint(self._M) if self._flat else adjoint(self._M) @ self._M

    def _widened(self, rows: Array) -> Array:
        return rows + rows @ adjoint(self._R) @ self._R if self._R.shape[1] else rows

    @cached_property
    def _squares(self) -> Array:
        return np.maximum(np.linalg.eigvalsh(self._gram), 0)

    @property
    def values(self) -> Array:
        """Gamma at each frequency; infinite where these multipliers allow none."""
        return np.where(self.feasible, np.sqrt(self._squares[:, -1]), np.inf)

    def peak(self, sharpness: float) -> float:
        """A smooth maximum: the norm of that order of all singular values at all frequencies."""
        top = self._squares.max()
        if top == 0:
            return 0.0
        return float(top**0.5 * ((self._squares / top) ** (sharpness / 2)).sum() ** (1 / sharpness))

    def slopes(self, sharpness: float) -> tuple[Array, Array, Array]:
        """The frequencies that bear on `peak`, its gradient in their N, and that in theta."""
        peak = self.peak(sharpness)
        if peak == 0:
            return np.zeros(0, int), self._N[:0], np.zeros(self._channels.count)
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
        G = peak * (images * shares) @ adjoint(U)
        effect = (G.conj() * self._N[kept]).real.sum(axis=0)
        columns, rows = self._channels.totals(
            effect[:, self._w :].sum(axis=0), effect[self._v :].sum(axis=1)
        )
        return kept, G * self._weights, (columns - rows) / 2
