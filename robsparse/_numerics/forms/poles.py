"""Looking for a point of a box at which ``I - F Delta`` is singular, for a diagonal Delta.

This serves to refuse a model early, with the place of its pole. No bound rests on it: every proof
shows for itself that ``I - F Delta`` is regular.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components

from ..matrices.scaling import EPS
from ..support.arrays import Array

_MOST_CELLS = 2000
_MOST_WORK = 2e8  # cells times the cube of the number of channels


def pole_within(F: Array, owner: Array, ends: Array) -> Array | None:
    """Deltas within `ends` at or near which there is a pole; None if none was found.

    `owner` gives each channel's row of `ends`. The determinant has a factor for each set of
    channels that all reach each other, so these are searched apart.
    """
    count, labels = connected_components(F != 0, connection="strong") if F.any() else (0, owner)
    for label in range(count):
        own = np.flatnonzero(labels == label)
        loop = F[np.ix_(own, own)]
        if not loop.any():
            continue
        used, places = np.unique(owner[own], return_inverse=True)
        found = _searched(_balanced(loop), places, ends[used])
        if found is not None:
            deltas = np.zeros(len(ends))
            deltas[used] = found
            return deltas
    return None


def _searched(F: Array, owner: Array, ends: Array) -> Array | None:
    """Split the cells on which F, seen from the centre, does not contract."""
    cells = [ends]
    one = np.eye(len(F))

    def determinant(point: Array) -> tuple[float, float]:
        return tuple(np.linalg.slogdet(one - F * point[owner]))

    for _ in range(int(np.clip(_MOST_WORK / len(F) ** 3, 8, _MOST_CELLS))):
        if not cells:
            break
        cell = cells.pop()
        centre = cell.mean(axis=1)
        half = np.ptp(cell, axis=1) / 2
        if determinant(centre)[0] <= 0:
            return _crossing(F, owner, centre)
        W = np.linalg.inv(one - F * centre[owner])
        if not _radius(abs(W) @ (one + abs(F * centre[owner]))) < 1 / (16 * EPS):
            return centre  # singular to working precision
        moved = W @ F * half[owner]
        if _contracts(moved):
            continue
        # The determinant falls fastest towards this corner.
        slopes = np.bincount(owner, moved.diagonal())
        corner = np.where(slopes > 0, cell[:, 1], cell[:, 0])
        if determinant(corner)[0] <= 0:
            return _crossing(F, owner, corner)
        axis = np.bincount(owner, np.sqrt(abs(moved * moved.T)).sum(axis=0)).argmax()
        axis = axis if half[axis] > 0.01 * half.max() else half.argmax()
        halves = [cell.copy(), cell.copy()]
        halves[0][axis, 1] = halves[1][axis, 0] = centre[axis]
        cells += sorted(halves, key=lambda part: -determinant(part.mean(axis=1))[1])
    return None


def _crossing(F: Array, owner: Array, point: Array) -> Array:
    """Where the determinant changes sign on the way from the nominal point to this one."""
    inside = 0.0
    outside = 1.0
    for _ in range(60):
        middle = (inside + outside) / 2
        if np.linalg.slogdet(np.eye(len(F)) - F * (middle * point[owner]))[0] > 0:
            inside = middle
        else:
            outside = middle
    return outside * point


def _contracts(moved: Array) -> bool:
    """Whether some diagonal scaling brings the norm below one."""
    limit = 1 - 1e-6
    if _radius(abs(moved)) < limit:
        return True
    evened = _balanced(moved)
    for _ in range(20):  # Osborne's sweeps, which go on where powers of two end
        squares = evened**2
        factors = (squares.sum(axis=0) + EPS) / (squares.sum(axis=1) + EPS)
        evened = evened * (factors[:, None] / factors) ** 0.2
    return bool(np.linalg.norm(evened, 2) < limit)


def _balanced(F: Array) -> Array:
    return matrix_balance(F, permute=False)[0]


def _radius(sizes: Array) -> float:
    return float(abs(np.linalg.eigvals(sizes)).max()) if np.isfinite(sizes).all() else np.inf
