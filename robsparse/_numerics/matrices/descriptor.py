"""From differential and algebraic equations to a state-space model in some of their variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.sparse.linalg import splu

from ..support.arrays import Array
from .scaling import EPS

_RANK = 1e-11  # of an equilibrated matrix's largest pivot; smaller ones are round-off
_PIVOT = 1e-7  # a smaller one in the sparse factors leaves its equation to the dense ones
_COLUMNS = 256  # solved for at once
_SWEEPS = 4
_SINGULAR = "the equations of system leave a variable free; look for a bus that nothing holds"


def without_algebra(T: Array, J: Any, B: Array) -> tuple[Array, Array, Array]:
    """``diag(T) dx/dt = J x + B u`` as A, B, and the variables that are its states.

    J is sparse. Memory grows with its factors and with the square of the number of states.
    """
    moving = T != 0
    n = int(moving.sum())
    order = np.argsort(~moving, kind="stable")
    equations = sparse.hstack([J[:, order], sparse.csr_matrix(B)], "csr")[order]
    rows = _mostly_eliminated(equations, n)
    A, B, kept = _dense_elimination(rows[:n] / T[moving, None], rows[n:])
    return A, B, np.flatnonzero(moving)[kept]


def _mostly_eliminated(equations: Any, n: int) -> Array:
    """The Schur complement of a large regular block of the algebraic equations.

    The first n rows and columns belong to the states, and the columns past the square to the
    inputs. That layout is kept, with the few algebraic variables that the block leaves out.
    """
    size, width = equations.shape
    if size == n:
        return equations.toarray()
    row_scale, column_scale = np.ones(size), np.ones(width)
    for _ in range(_SWEEPS):
        block = abs(equations[n:, n:size]).multiply(row_scale[n:, None])
        block = block.multiply(column_scale[n:size]).tocsr()
        for scale, axis in ((row_scale[n:], 1), (column_scale[n:size], 0)):
            top = np.sqrt(block.max(axis=axis).toarray().ravel())
            scale /= np.where(top > 0, top, 1)
    equations = (sparse.diags(row_scale) @ equations @ sparse.diags(column_scale)).tocsr()
    equations.eliminate_zeros()

    rows, columns, factors = _regular_block(equations[n:, n:size])
    solved, others = equations[rows + n], equations[np.setdiff1d(np.arange(size), rows + n)]
    left = np.setdiff1d(np.arange(width), columns + n)
    result = others[:, left].toarray()
    coupling = others[:, columns + n]
    for start in range(0, len(left) if len(rows) else 0, _COLUMNS):
        part = slice(start, start + _COLUMNS)
        result[:, part] -= coupling @ factors.solve(solved[:, left[part]].toarray())
    # What cancels must be exactly zero, or a later equilibration would blow it up.
    terms = abs(equations[n:, left]).max(axis=0).toarray()
    result[n:] = np.where(abs(result[n:]) > _RANK * terms, result[n:], 0)
    return result


def _regular_block(G: Any) -> tuple[Array, Array, Any]:
    """The rows, columns and LU factors of a well-conditioned block of the equilibrated G."""
    rows = columns = np.arange(G.shape[0])
    while len(rows):
        partner = maximum_bipartite_matching(G[rows][:, columns], perm_type="column")
        rows = rows[partner >= 0]
        columns = columns[partner[partner >= 0]]
        if not len(rows):
            break
        # SuperLU stops at a pivot of exactly zero, and does not say where. Round-off avoids one.
        block = G[rows][:, columns].tocsc()
        shaken = block.copy()
        shaken.data *= 1 + 100 * EPS * np.random.default_rng(0).normal(size=block.nnz)
        try:
            trial = splu(shaken)
        except RuntimeError:
            return rows[:0], columns[:0], None
        is_firm = abs(trial.U.diagonal()) > _PIVOT
        if is_firm.all():
            return rows, columns, splu(block)
        rows = rows[is_firm[trial.perm_r]]
        columns = columns[is_firm[trial.perm_c]]
    return rows, columns, None


def _dense_elimination(rates: Array, algebra: Array) -> tuple[Array, Array, Array]:
    """A, B and the states kept, for ``dx/dt = rates [x; y; u]`` and ``0 = algebra [x; y; u]``.

    Where the algebraic equations do not fix the algebraic variables, they tie the states instead.
    Differentiating those ties gives the equations that are missing, and each takes away a state.
    """
    n = len(rates)
    size = len(rates) + len(algebra)
    if not len(algebra):
        return rates[:, :n], rates[:, n:], np.arange(n)
    ties = np.zeros((0, n))
    own = slice(n, size)
    for _ in range(n + 1):
        algebra, scale = _equilibrated(algebra, own)
        Q, R, _ = la.qr(algebra[:, own] * scale, pivoting=True)
        rank = int((abs(R.diagonal()) > _RANK * abs(R).max(initial=0)).sum())
        if rank == len(algebra):
            break
        left = Q[:, rank:].T @ algebra
        terms = abs(algebra).max(axis=0)
        left = np.where(abs(left) > _RANK * terms, left, 0)
        if left[:, size:].any():
            raise ValueError("an input of system moves a state in no time; leave that input out")
        _, sizes, new = la.svd(left[:, :n], full_matrices=False)
        if len(sizes) < len(left) or sizes.min() <= _RANK * sizes.max():
            raise ValueError(_SINGULAR)
        ties, algebra = np.vstack([ties, new]), np.vstack([Q[:, :rank].T @ algebra, new @ rates])
    else:
        raise ValueError(_SINGULAR)
    others = np.r_[:n, size : rates.shape[1]]
    AB = rates[:, others] - rates[:, own] @ np.linalg.solve(algebra[:, own], algebra[:, others])
    leaning = np.linspace(1, 1.1, n)  # of two equal states the first stays, whatever the round-off
    tied = la.qr(ties * leaning, pivoting=True)[2][: len(ties)] if len(ties) else np.zeros(0, int)
    kept = np.setdiff1d(np.arange(n), tied)
    A = AB[kept][:, kept] - AB[kept][:, tied] @ np.linalg.solve(ties[:, tied], ties[:, kept])
    return A, AB[kept, n:], kept


def _equilibrated(rows: Array, own: slice) -> tuple[Array, Array]:
    """The rows, and factors on their own columns, that bring those entries near to one."""
    scale = np.ones(rows[:, own].shape[1])
    for _ in range(_SWEEPS):
        sizes = abs(rows[:, own]) * scale
        tops = [np.sqrt(sizes.max(axis=axis, initial=0)) for axis in (1, 0)]
        rows = rows / np.where(tops[0] > 0, tops[0], 1)[:, None]
        scale = scale / np.where(tops[1] > 0, tops[1], 1)
    return rows, scale
