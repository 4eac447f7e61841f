"""Gaussian elimination in exact arithmetic, on small arrays of Fractions."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ..support.arrays import Array
from .rationals import Rational, from_entries


def as_fractions(matrix: Rational) -> Array:
    """The centres of its entries."""
    fractions = np.full(matrix.shape, Fraction(0))
    for i, j in np.argwhere(matrix.mid).tolist():
        fractions[i, j] = matrix.centre(i, j)
    return fractions


def from_fractions(fractions: Array) -> Rational:
    entries = {(i, j): Fraction(fractions[i, j]) for i, j in np.argwhere(fractions).tolist()}
    return from_entries(entries, fractions.shape)


def echelon(M: Array) -> tuple[Array, list[int]]:
    """The non-zero rows of the reduced row echelon form, and the column of each one's pivot."""
    M = M.copy()
    pivots: list[int] = []
    for column in range(M.shape[1]):
        row = len(pivots)
        candidates = row + np.flatnonzero(M[row:, column])
        if not len(candidates):
            continue
        M[[row, candidates[0]]] = M[[candidates[0], row]]
        M[row] /= Fraction(M[row, column])
        others = np.setdiff1d(np.flatnonzero(M[:, column]), row)
        M[others] -= np.outer(M[others, column], M[row])
        pivots.append(column)
    return M[: len(pivots)], pivots


def null_space(M: Array) -> tuple[Array, list[int]]:
    """A basis V with ``M V = 0``, and the rows in which V is the identity."""
    reduced, pivots = echelon(M)
    free = [column for column in range(M.shape[1]) if column not in pivots]
    V = np.full((M.shape[1], len(free)), Fraction(0))
    V[free, range(len(free))] = Fraction(1)
    V[pivots] = -reduced[:, free]
    return V, free


def left_solution(M: Array, wanted: Array) -> Array | None:
    """A row x with ``x M = wanted``, which uses independent rows of M; None if there is none."""
    reduced, pivots = echelon(np.vstack([M, wanted]).T)
    if len(M) in pivots:
        return None
    x = np.full(len(M), Fraction(0))
    x[pivots] = reduced[:, -1]
    return x
