"""Balls with nearly twice the digits, for sums whose terms cancel.

A controller from ``hinfsyn`` has entries of 1e9 and leaves closed-loop poles of 1e-4. Rounding its
loop to double precision moves those poles by more than a proof can bear. So such a loop is closed,
and taken to better coordinates, in this arithmetic, and is rounded only then.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import balls
from .balls import Ball, accurate_product, exact, split_product, two_sum
from .scaling import row_sizes


@dataclass(frozen=True, eq=False)
class Precise(Ball):
    """The real matrices ``mid + t``, for t in the ball `tail`.

    Sums, matrix products and slices keep the tail. Any other operation sees an ordinary ball,
    whose `rad` covers the tail.
    """

    tail: Ball

    @property
    def T(self) -> Precise:
        return Precise(self.mid.T, self.rad.T, self.tail.T)

    def __getitem__(self, index: Any) -> Precise:
        return Precise(self.mid[index], self.rad[index], self.tail[index])

    def over(self, power: Array | float) -> Precise:
        """Divided by powers of two of at most one, which is exact."""
        tail = Ball(self.tail.mid / power, self.tail.rad / power)
        return Precise(self.mid / power, self.rad / power, tail)

    def __neg__(self) -> Precise:
        return Precise(-self.mid, self.rad, -self.tail)

    def __add__(self, other: Any) -> Precise:
        other = precise(other)
        head, error = two_sum(self.mid, other.mid)
        return _sum(head, self.tail + other.tail + error)

    def __radd__(self, other: Any) -> Precise:
        return self + other

    def __matmul__(self, other: Any) -> Precise:
        other = precise(other)
        head, rest = split_product(*_evened(self.mid, other.mid))
        return _sum(head, rest + self.tail @ Ball(other.mid, other.rad) + self.mid @ other.tail)

    def __rmatmul__(self, other: Any) -> Precise:
        return precise(other) @ self


def precise(value: Any) -> Precise:
    """An array or a ball, as it is, in this arithmetic."""
    if isinstance(value, Precise):
        return value
    ball = exact(value)
    return Precise(1.0 * ball.mid, ball.rad, Ball(np.zeros(ball.shape), ball.rad))


def _sum(head: Array, rest: Ball) -> Precise:
    """``head + rest``, with as much of it in `mid` as fits."""
    mid, error = two_sum(head, rest.mid)
    tail = Ball(error, rest.rad)
    return Precise(mid, tail.size, tail)


def _evened(A: Array, B: Array) -> tuple[Array, Array]:
    """Factors with exactly the same product, where each column of A is as large as B's row."""
    exponents = np.frexp(row_sizes(B))[1] - np.frexp(row_sizes(A.T))[1]
    s = np.ldexp(1.0, exponents // 2)
    left = A * s
    right = B / s[:, None]
    is_exact = np.array_equal(left / s, A) and np.array_equal(right * s[:, None], B)
    return (left, right) if is_exact else (A, B)


def block(rows: Sequence[Sequence[Any]]) -> Ball:
    """As ``numpy.block``; precise if any part is."""
    whole = balls.block(rows)
    if not any(isinstance(item, Precise) for row in rows for item in row):
        return whole
    tail = balls.block([[precise(item).tail for item in row] for row in rows])
    return Precise(whole.mid, whole.rad, tail)


def solve(A: Precise, B: Any, pattern: Array) -> Precise:
    """``inv(A) B``, which is known to be zero outside the `pattern`."""
    guess = np.where(pattern, balls.solve(Ball(A.mid, A.rad), exact(B).mid).mid, 0.0)
    residual = B - A @ guess
    rest = balls.solve(Ball(A.mid, A.rad), Ball(residual.mid, residual.rad))
    return _sum(guess, Ball(np.where(pattern, rest.mid, 0.0), np.where(pattern, rest.rad, 0.0)))


def times(M: Ball, T: Array) -> Ball:
    """``M T``, rounded only once it is summed."""
    if isinstance(M, Precise):
        product = M @ T
        return Ball(product.mid, product.rad)
    return accurate_product(M.mid, T).widened((exact(M.rad) @ abs(T)).size)


def divided(T: Array, M: Ball, right: Array) -> Ball:
    """``inv(T) M right``, refined with residuals in which nothing cancels inexactly."""
    if isinstance(M, Precise):  # pivoting needs rows of one size
        rows = row_sizes(T)[:, None]
        T = T / (rows / rows.max())
        M = M.over(rows / rows.max())
    factors = block([[M, -T]])
    X = np.linalg.solve(T, M.mid @ right)
    X += np.linalg.solve(T, times(factors, np.vstack([right, X])).mid)
    return balls.solve(exact(T), None, X, times(factors, np.vstack([right, X])))
