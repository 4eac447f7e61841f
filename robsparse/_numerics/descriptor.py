"""From differential and algebraic equations to a state-space model in some of their variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from .arrays import Array

_RANK = 1e-11  # of an equilibrated matrix's largest pivot; smaller ones are round-off
_SWEEPS = 4
_SINGULAR = "the equations of system leave a variable free; look for a bus that nothing holds"


def without_algebra(T: Array, J: Any, B: Array) -> tuple[Array, Array, Array]:
    """``diag(T) dx/dt = J x + B u`` as A, B, and the variables that are its states.

    Where the algebraic equations do not fix the algebraic variables, they tie the states instead.
    Differentiating those ties gives the equations that are missing, and each takes away a state.
    """
    moving = T != 0
    n, rows = int(moving.sum()), np.hstack([J[:, moving].toarray(), J[:, ~moving].toarray(), B])
    rates, algebra, size = rows[moving] / T[moving, None], rows[~moving], len(T)
    ties, own = np.zeros((0, n)), slice(n, size)
    for _ in range(n + 1):
        algebra, scale = _equilibrated(algebra, own)
        Q, R, _ = la.qr(algebra[:, own] * scale, pivoting=True)
        rank = int((abs(R.diagonal()) > _RANK * abs(R).max(initial=0)).sum())
        if rank == len(algebra):
            break
        left, terms = Q[:, rank:].T @ algebra, abs(algebra).max(axis=0)
        left = np.where(abs(left) > _RANK * terms, left, 0)
        if left[:, size:].any():
            raise ValueError("an input of system moves a state in no time; leave that input out")
        _, sizes, new = la.svd(left[:, :n], full_matrices=False)
        if len(sizes) < len(left) or sizes.min() <= _RANK * sizes.max():
            raise ValueError(_SINGULAR)
        ties, algebra = np.vstack([ties, new]), np.vstack([Q[:, :rank].T @ algebra, new @ rates])
    else:
        raise ValueError(_SINGULAR)
    others = np.r_[:n, size : rows.shape[1]]
    AB = rates[:, others] - rates[:, own] @ np.linalg.solve(algebra[:, own], algebra[:, others])
    tied = la.qr(ties, pivoting=True)[2][: len(ties)] if len(ties) else np.zeros(0, int)
    kept = np.setdiff1d(np.arange(n), tied)
    A = AB[kept][:, kept] - AB[kept][:, tied] @ np.linalg.solve(ties[:, tied], ties[:, kept])
    return A, AB[kept, n:], np.flatnonzero(moving)[kept]


def _equilibrated(rows: Array, own: slice) -> tuple[Array, Array]:
    """The rows, and factors on their own columns, that bring those entries near to one."""
    scale = np.ones(rows[:, own].shape[1])
    for _ in range(_SWEEPS):
        sizes = abs(rows[:, own]) * scale
        tops = [np.sqrt(sizes.max(axis=axis, initial=0)) for axis in (1, 0)]
        rows = rows / np.where(tops[0] > 0, tops[0], 1)[:, None]
        scale = scale / np.where(tops[1] > 0, tops[1], 1)
    return rows, scale
