"""A shorter fractional form that is nearly the same matrix, and a proved bound on the difference.

The time of a proof grows with the sixth power of a parameter's channels.
"""

from __future__ import annotations

import numpy as np

from ..matrices import balls
from ..matrices.balls import Ball
from ..matrices.scaling import EPS
from ..support.arrays import Array
from .fractional import Form, placed
from .remainders import bounded

_POWERS = 8  # of the parameters, that count in a channel's weight
_NUMBERS = 2e5  # in one stack of cells
_MOST_CELLS = 2048


def truncated(form: Form, least: float) -> Form:
    """Balanced truncation, parameter by parameter, of what weighs below `least` times the most."""
    owner = form.places
    L = form.L
    R = form.R
    F = form.F
    same = owner[:, None] == owner
    P = Q = np.zeros(F.shape)
    for _ in range(_POWERS):
        P, Q = (R @ R.T + F @ P @ F.T) * same, (L.T @ L + F.T @ Q @ F) * same
    kept: list[tuple] = []
    for own in np.unique(same, axis=0):
        reached, seen = _root(P, own), _root(Q, own)
        U, weights, V = np.linalg.svd(seen.T @ reached)
        channel = form.owners[own.argmax()]
        kept += zip(weights, (seen @ U).T, V @ reached.T, [channel] * len(U), strict=True)
    top = max(weight for weight, *_ in kept)
    kept = [each for each in kept if each[0] > least * top]
    if not kept:
        return form
    sizes, left, right, channels = zip(*kept, strict=True)
    W, T = (np.array(side) / np.sqrt(sizes)[:, None] for side in (left, right))
    return Form(form.M, L @ T.T, W @ R, W @ F @ T.T, channels)


def _root(gramian: Array, own: Array) -> Array:
    """A factor of one parameter's block, whose channels may span many decades."""
    size = np.sqrt(gramian.diagonal()[own]) + 1e-150
    values, U = np.linalg.eigh(gramian[np.ix_(own, own)] / np.outer(size, size))
    return np.eye(len(own))[:, own] * size @ U * np.sqrt(np.maximum(values, 0))


def cells(form: Form, scale: float, most: int = _MOST_CELLS) -> Array:
    """Boxes of deltas that cover `scale` times the ranges, as many as one stack can hold."""
    boxes = scale * np.array([[p.ends for p in form.parameters]])
    while 2 * len(boxes) <= min(_NUMBERS / max(*form.shape, len(form.F)) ** 2, most):
        axis = int(np.log2(len(boxes))) % boxes.shape[1]
        lower = boxes.copy()
        upper = boxes.copy()
        lower[:, axis, 1] = upper[:, axis, 0] = boxes[:, axis].mean(axis=1)
        boxes = np.concatenate([lower, upper])
    return boxes


def largest_difference(a: Form, b: Form, scale: float) -> Array:
    """A bound on each entry of `difference`, over `scale` times the ranges."""
    return difference(a, b, cells(_less(a, b), scale)).size.max(axis=0)


def _less(a: Form, b: Form) -> Form:
    return placed(a.shape, [(0, 0, a), (0, 0, -b)])


def difference(a: Form, b: Form, boxes: Array) -> Ball:
    """``a - b`` less its nominal value, on each box of deltas. A radius may be infinite.

    Terms of the first two orders are added up by parameter, so that they can cancel.
    """
    form = _less(a, b)
    owner = form.places
    centre = boxes.mean(axis=2)[:, None, owner]
    half = np.ptp(boxes, axis=2) / 2
    half = half + 4 * EPS * np.maximum(abs(boxes).max(axis=2), 1)
    one = np.eye(len(owner))
    _, L, R, F = form.balls
    varies = np.outer(L.size.any(axis=1), R.size.any(axis=0))
    # The form as it is seen from each box's centre.
    W = balls.solve(one - F * centre, one)
    R, F = W @ R, W @ F
    middle = (L * centre) @ R
    L = L + (L * centre) @ F
    bound = middle.rad.copy()
    parts = [(owner == i, half[:, i, None, None]) for i in range(boxes.shape[1])]
    pushed = [F[:, :, own] @ R[:, own] for own, _ in parts]
    for i, (own, width) in enumerate(parts):
        bound += (L[:, :, own] @ R[:, own]).size * width
        for j, (other, breadth) in enumerate(parts[: i + 1]):
            term = L[:, :, own] @ pushed[j][:, own]
            term = term + L[:, :, other] @ pushed[i][:, other] if j < i else term
            bound += term.size * width * breadth
    change = Ball(0 * centre, half[:, None, owner])
    moved = F * change
    bound += ((L * change) @ moved @ moved @ balls.solve(one - moved, R)).size
    mid, rad = bounded(Ball(middle.mid, 1.001 * bound))
    return Ball(mid * varies, np.where(varies, rad, 0.0))
