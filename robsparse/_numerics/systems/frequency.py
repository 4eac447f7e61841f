"""Frequency responses, and grids on which to find their peaks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..matrices.products import product
from ..matrices.state_space import Matrices
from ..support.arrays import Array
from .equations import Schur, schur
from .time_domain import growth, points, tustin_poles


def adjoint(N: Array) -> Array:
    return N.conj().swapaxes(-1, -2)


class Resolvent:
    """``inv(j omega I - A)`` at many frequencies, from one factorisation of A.

    Given A itself, it uses the eigenvectors if they are well conditioned, which is faster than
    the Schur form and less accurate.
    """

    def __init__(self, A: Array | Schur, step: float = 0.0) -> None:
        self._T: Array | None = None
        modes = None if isinstance(A, Schur) else modal_form(A, 1e6)
        if modes:
            self._poles, self._right, self._left = modes
        else:
            form = A if isinstance(A, Schur) else schur(A)
            self._T, self._right = form.triangular()
            self._poles = self._T.diagonal()
            self._left = self._right.conj().T
        self._step = step
        self.abscissa = float(growth(self._poles, step).max())
        self.poles = tustin_poles(self._poles, step)  # on the scale of the frequencies

    @property
    def modes(self) -> tuple[Array, Array, Array] | None:
        """A's eigenvalues, its eigenvectors and their inverse, if those are what it uses."""
        return (self._poles, self._right, self._left) if self._T is None else None

    def transfer(self, C: Array, B: Array, D: Any = 0.0) -> Callable[[Array], Array]:
        """The function from frequencies to the stack of ``C inv(j omega I - A) B + D``."""
        C, B = product(C, self._right), product(self._left, B)
        T, poles, step = self._T, self._poles, self._step  # the bases need not be kept

        def at(omega: Array) -> Array:
            if T is None:
                diagonal = 1 / (points(omega, step)[:, None] - poles)
                if len(C) < B.shape[1]:
                    return (C * diagonal[:, None, :]) @ B + D
                return C @ (B * diagonal[:, :, None]) + D
            shifted = np.negative(T, order="F")
            stack = np.empty((len(omega), len(C), B.shape[1]), complex)
            for k, point in enumerate(points(omega, step)):
                np.fill_diagonal(shifted, point - poles)
                stack[k] = C @ lapack.ztrtrs(shifted, B)[0]
            return stack + D

        return at

    def applied(
        self, system: Matrices, omega: Array, vectors: Array, *, back: bool = False
    ) -> Array:
        """The response at each frequency, or with `back` its adjoint, times a few vectors."""
        _, B, C, D = system
        if self._T is not None:
            N = self.transfer(C, B, D)(omega)
            return (adjoint(N) if back else N) @ vectors
        diagonal = 1 / (points(omega, self._step)[:, None, None] - self._poles[:, None])
        if back:
            inner = diagonal.conj() * (adjoint(self._right) @ (C.T @ vectors))
            return B.T @ (adjoint(self._left) @ inner) + D.T @ vectors
        return C @ (self._right @ (diagonal * (self._left @ (B @ vectors)))) + D @ vectors


def modal_form(A: Array, max_condition: float) -> tuple[Array, Array, Array] | None:
    """Eigenvalues, eigenvectors and their inverse; None if that is too ill-conditioned."""
    try:
        poles, V = np.linalg.eig(A)
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        return None
    return (poles, V, W) if abs(W).max() < max_condition else None


def frequency_grid(
    poles: Array, count: int, *, spread: bool = True, to_infinity: bool = False
) -> Array:
    """Zero, `count` frequencies across the poles' range, and as many sharp resonances.

    A response with feedthrough may peak far above its poles, and needs `to_infinity`.
    """
    size = abs(poles)
    ringing = poles[poles.imag > 3 * abs(poles.real)]
    sharpest = ringing[np.argsort(abs(ringing.real / ringing.imag))[:count]]
    across = np.geomspace(size.min() / 3, size.max() * 2, count if spread else 0)
    beyond = size.max() * np.array([10, 1e2, 1e4, 1e12] if to_infinity else [])
    return distinct(np.concatenate([[0.0], across, sharpest.imag, beyond]))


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
