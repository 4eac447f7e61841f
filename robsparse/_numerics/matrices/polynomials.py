"""Polynomials in exact rational arithmetic, for questions that round-off cannot settle.

A polynomial is an array of Fractions, from the constant term up.
"""

from __future__ import annotations

from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import polynomial as P

from ..support.arrays import Array


def rational(values: Any) -> Array:
    """The same numbers as Fractions."""
    return np.vectorize(Fraction, otypes=[object])(np.array(values, object))


def transfer(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """``C inv(s - A) B + D`` as numerators, shaped (n + 1, outputs, inputs), and a denominator.

    This is the recursion of Faddeev and LeVerrier. No common factor is cancelled.
    """
    one = rational(np.eye(len(A)))
    adjugate = one
    numerators = [D]
    denominator = [Fraction(1)]
    for k in range(1, len(A) + 1):
        product = A @ adjugate
        denominator.append(-np.trace(product) / k)
        numerators.append(C @ adjugate @ B + D * denominator[-1])
        adjugate = product + one * denominator[-1]
    return np.array(numerators[::-1]), np.array(denominator[::-1])


def inverse(M: Array) -> Array:
    """Raises ZeroDivisionError if M is singular."""
    one = rational(np.eye(len(M)))
    numerators, denominator = transfer(-M, one, one, 0 * one)
    return numerators[0] / denominator[0]


def bilinear(p: Array) -> Array:
    """``p(z) (2 - s)^n`` for ``z = (2 + s) / (2 - s)``, along a first axis of length n + 1."""
    up = rational([2, 1])
    down = rational([2, -1])
    n = len(p) - 1
    images = [P.polymul(P.polypow(up, k), P.polypow(down, n - k)) for k in range(n + 1)]
    return np.tensordot(rational(images).T, p, 1)


def squared_modulus(p: Array) -> Array:
    """``|p(j omega)|^2`` as a polynomial in ``omega^2``, of the same length."""
    signs = np.array([(-1) ** k for k in range(len(p))], object)
    return np.convolve(p, p * signs)[::2] * signs


def is_hurwitz(p: Array) -> bool:
    """Whether every root has a negative real part and the last term is not zero, by Routh."""
    row = list(p[::-1])
    while len(row) > 1:
        if row[0] * row[1] <= 0:
            return False
        ratio = row[0] / row[1]
        below = [*row[1:], 0]
        row = [below[k] - (ratio * below[k + 1] if k % 2 else 0) for k in range(len(row) - 1)]
    return row[0] != 0


def is_positive_beyond_zero(p: Array) -> bool:
    """Whether ``p(x) > 0`` for all x > 0 and the last term is positive, by Sturm's theorem."""
    if p[-1] <= 0:
        return False
    p = p[np.flatnonzero(p)[0] :]
    chain = [p]
    following = p[1:] * np.arange(1, len(p)).astype(object)
    while following.any():
        chain.append(following)
        following = -P.polydiv(chain[-2], chain[-1])[1]
    return _sign_changes([q[0] for q in chain]) == _sign_changes([q[-1] for q in chain])


def _sign_changes(values: list[Fraction]) -> int:
    return sum(a != b for a, b in pairwise(value > 0 for value in values if value))
