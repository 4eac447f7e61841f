"""Matrices with a bound on each entry's error, so that a proof has room for its round-off.

This is midpoint-radius arithmetic. Every operation returns a ball that holds the exact result
for all members of its operands. An entry that is zero by structure keeps a radius of zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.lazy import cached_property
from .scaling import EPS, TINY

_KEPT = 50_000  # entries


@dataclass(frozen=True, eq=False)
class Ball:
    """The real or complex matrices, or stacks of them, within `rad` of `mid` in every entry."""

    mid: Array
    rad: Array

    __array_ufunc__ = None  # so that NumPy leaves `array @ ball` to this class

    @cached_property
    def _size(self) -> Array:
        return (abs(self.mid) + self.rad) * (1 + 2 * EPS)

    @property
    def size(self) -> Array:
        """An upper bound on each entry's modulus. A large matrix does not keep it."""
        is_large = self.mid.ndim == 2 and self.mid.size > _KEPT
        return (Ball(self.mid, self.rad) if is_large else self)._size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @property
    def T(self) -> Ball:
        return Ball(self.mid.swapaxes(-1, -2), self.rad.swapaxes(-1, -2))

    @property
    def H(self) -> Ball:
        return Ball(self.mid.conj(), self.rad).T

    def __len__(self) -> int:
        return len(self.mid)

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.rad[index])

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.mid.reshape(shape), self.rad.reshape(shape))

    def widened(self, error: Array | float) -> Ball:
        return Ball(self.mid, (self.rad + error) * (1 + 2 * EPS))

    def sum(self, axis: Any = None) -> Ball:
        mid = np.asarray(self.mid.sum(axis))
        growth = (self.mid.size // max(mid.size, 1) + 2) * EPS
        return Ball(mid, np.asarray((self.rad + growth * self.size).sum(axis)))

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.rad)

    def __add__(self, other: Any) -> Ball:
        other = exact(other)
        mid = self.mid + other.mid
        return Ball(mid, (self.rad + other.rad + EPS / 2 * abs(mid)) * (1 + 2 * EPS))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Ball:
        return self + -exact(other)

    def __rsub__(self, other: Any) -> Ball:
        return -self + other

    def __mul__(self, other: Any) -> Ball:
        return _product(np.multiply, self, exact(other), 1)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Ball:
        return _product(np.matmul, self, exact(other), self.shape[-1])

    def __rmatmul__(self, other: Any) -> Ball:
        return exact(other) @ self


def exact(value: Any) -> Ball:
    """A ball of radius zero; a ball is left as it is."""
    if isinstance(value, Ball):
        return value
    return Ball(np.asarray(value), np.zeros(np.shape(value)))


def rounded(value: Array, roundings: Any = 2) -> Ball:
    """A ball around numbers that each took a few roundings, or an underflow, to compute."""
    return Ball(value, roundings * EPS * abs(value) + 2 * TINY * (value != 0))


def block(rows: Sequence[Sequence[Any]]) -> Ball:
    """As ``numpy.block``."""
    balls = [[exact(item) for item in row] for row in rows]
    mid = np.block([[item.mid for item in row] for row in balls])
    return Ball(mid, np.block([[item.rad for item in row] for row in balls]))


def _product(times: Any, a: Ball, b: Ball, terms: int) -> Ball:
    """A ball that holds ``times(x, y)`` for every x in a and y in b; each entry sums `terms`.

    With g the relative round-off of such a sum, the radius is ::

        (rad(a) + g |mid(a)|) (|mid(b)| + rad(b)) + |mid(a)| rad(b)

    plus what underflow may lose, and enlarged for its own round-off.
    """
    mid = times(a.mid, b.mid)
    growth = (terms + 3) * EPS if np.iscomplexobj(mid) else (terms + 0.5) * EPS / 2
    rad = times(a.rad + growth * abs(a.mid), b.size)
    if b.rad.any():
        rad = rad + times(abs(a.mid), b.rad)
    if _least(a) * _least(b) < TINY / EPS:
        rad = rad + TINY * times(1.0 * (a.size > 0), 1.0 * (b.size > 0))
    return Ball(mid, rad * (1 + (terms + 4) * EPS))


def _least(a: Ball) -> float:
    size = a.size
    return float(size.min(where=size > 0, initial=1))


def solve(A: Ball, B: Any, guess: Array | None = None, residual: Ball | None = None) -> Ball:
    """``inv(A) B``; the radius is infinite where some member of A may be singular.

    A `guess` may bring its own `residual`, ``B - A guess``, if that is known more closely.
    """
    try:
        R = np.linalg.inv(A.mid)
    except np.linalg.LinAlgError:
        R = np.linalg.pinv(np.nan_to_num(A.mid))
    X = R @ exact(B).mid if guess is None else guess
    step = R @ (B - A @ X if residual is None else residual)
    # The error e is step + (I - R A) e. Weights near the Perron vector make that a contraction.
    defect = (np.eye(A.shape[-1]) - R @ A).size
    weights = np.ones((*A.shape[:-1], 1))
    for _ in range(3):
        weights = 1 + 2 * defect @ weights
    image = defect @ weights * (1 + (A.shape[-1] + 3) * EPS)
    rate = (image / weights).max(axis=-2, keepdims=True, initial=0)
    largest = (step.size / weights).max(axis=-2, keepdims=True, initial=0)
    return (X + step).widened(np.where(rate < 0.99, 1.01 * image * largest / (1 - rate), np.inf))


def dominating_diagonal(error: Array, scale: Array) -> Array:
    """A diagonal that exceeds every Hermitian matrix within `error`, by Gershgorin's discs.

    It is least for its purpose when `scale` is the diagonal that it will be compared with.
    """
    root = np.sqrt(scale)
    return root * (np.maximum(error, error.swapaxes(-1, -2)) / root[..., None, :]).sum(axis=-1)


def is_positive(M: Ball, room: float = 1.0) -> Any:
    """Whether every Hermitian member is positive definite, even with `room` times the radius."""
    n = M.shape[-1]
    diagonal = np.einsum("...ii->...i", M.mid).real.copy()
    sound = (diagonal > TINY).all(axis=-1) & np.isfinite(M.size).all(axis=(-1, -2))
    root = np.sqrt(np.where(sound[..., None], diagonal, 1))
    unit = root[..., None] * root[..., None, :]
    error = np.maximum(M.rad, M.T.rad) / unit
    weights = np.ones((*root.shape, 1))
    for _ in range(5):  # towards the Perron vector, for which Gershgorin's discs are least
        weights = np.sqrt(weights * (error @ weights + EPS * weights))
    shift = 1.001 * (error @ weights) / weights + (n + 8) * EPS
    S = M.mid / unit
    del M, error, unit
    np.einsum("...ii->...i", S)[...] -= room * shift[..., 0]
    S = S if sound.all() else np.where(sound[..., None, None], S, np.eye(n))
    return sound & cholesky(S)[1]


def cholesky(M: Array) -> tuple[Array, Array]:
    """The factors of a stack, and which exist; the identity stands in for the others."""
    try:
        L = np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        if M.ndim == 2:
            return np.eye(len(M), dtype=M.dtype), np.array(False)
        if len(M) == 1:
            return tuple(part[None] for part in cholesky(M[0]))  # type: ignore[return-value]
        halves = cholesky(M[: len(M) // 2]), cholesky(M[len(M) // 2 :])
        return tuple(map(np.concatenate, zip(*halves, strict=True)))  # type: ignore[return-value]
    exists = np.asarray(np.isfinite(L).all(axis=(-1, -2)))
    return L if exists.all() else np.where(exists[..., None, None], L, np.eye(M.shape[-1])), exists


def accurate_product(A: Array, B: Array) -> Ball:
    """``A @ B`` as if summed in nearly twice the precision."""
    total, rest = split_product(A, B)
    return rest + total


def split_product(A: Array, B: Array) -> tuple[Array, Ball]:
    """``A @ B`` as a matrix and a small remainder, by Ozaki's splitting.

    The leading slices have so few digits that BLAS multiplies them without error.
    """
    shift = (56 + int(np.log2(max(len(B), 1)))) // 2 + 1
    (A1, A2, A3), (B1, B2, B3) = _slices(A, 1, shift), _slices(B, 0, shift)
    total = A1 @ B1
    rest = exact(A1) @ B3 + exact(A2) @ (B - B1) + exact(A3) @ B
    for term in (A1 @ B2, A2 @ B1):
        total, error = two_sum(total, term)
        rest = rest + error
    return total, rest.widened(TINY * (1.0 * (A != 0) @ (B != 0)))


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error, by Knuth's algorithm."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def _slices(M: Array, axis: int, shift: int) -> tuple[Array, Array, Array]:
    """Three matrices whose sum is exactly M; the first two have ``53 - shift`` bits."""
    top = np.frexp(abs(M).max(axis=axis, keepdims=True, initial=0))[1]
    pivot = np.ldexp(1.0, top + shift)
    first = (M + pivot) - pivot
    pivot = np.ldexp(pivot, shift - 53)
    second = ((M - first) + pivot) - pivot
    return first, second, M - first - second
