"""The remainders of sampled matrices, cell by cell.

A remainder is a known function of the parameters. One bound for all their values is wide, above all
beyond the ranges for which it was made small. On a cell it is a known matrix, which is put in
force, and an unknown one that shrinks with the cell.
"""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import REAL
from ..._numerics.forms.exponential import RemainderBounds
from ..._numerics.forms.fractional import Remainder
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.support.arrays import Array
from .response import Unproved

_LEAST_RADIUS = 1e-6  # keeps the multipliers well scaled
_LOUD = 0.1  # a loop gain through the unknown part, above which a cell is halved for its sake


class Leftover:
    """One remainder of a system from w to v, within `scale` times the ranges.

    It keeps a centre and a radius for each box that it has met, and all over that box the
    remainder is within the radius of the centre. `axes` only advises the search.
    """

    def __init__(self, channels: Channels, block: int, scale: float) -> None:
        rest = channels.acting[block]
        assert isinstance(rest, Remainder)
        self._bounds = RemainderBounds(rest)
        if scale > self._bounds.reach:
            raise Unproved
        self._overall = self._bounds.radius(scale)
        self._v, self._w = channels.of_row == block, channels.of_column == block
        self._copies = np.eye(self._v.sum() // rest.size)
        reals = [channels.acting[i] for i in np.flatnonzero(channels.are(REAL))]
        parameters = rest.exponent.parameters
        self._whole = scale * np.array([p.ends for p in parameters])
        # Each parameter's axis in a box. One that has no channel keeps its whole range.
        self._axes = np.array([reals.index(p) if p in reals else -1 for p in parameters])
        self._known: dict[bytes, tuple[Array, float]] = {}

    @property
    def spent(self) -> float:
        """The work on its boxes so far, in rough microseconds."""
        return len(self._known) * self._bounds.cost

    def in_force(self, arcs: Ball, boxes: Array) -> Ball:
        """The response along each cell's arc, for a Delta whose norm is at most one."""
        centres, radii = self._on(boxes)
        if centres.any():
            arcs = self._closed(arcs, centres[:, None])
        unbounded = (radii == np.inf)[:, None, None, None]
        root = np.where(unbounded, 1.0, 1.001 * np.sqrt(radii)[:, None, None, None])
        arcs = arcs * np.where(self._v[:, None], root, 1.0) * np.where(self._w, root, 1.0)
        return Ball(arcs.mid, np.where(unbounded | np.isnan(arcs.rad), np.inf, arcs.rad))

    def _closed(self, arcs: Ball, centres: Array) -> Ball:
        """With ``w = centre v + w'``.

        For the response ``N + E``, where N is the arc's middle, that is affine in E but for a
        term ``left E G inv(I - E G) E right``, which joins the radius.
        """
        v, w, (outputs, inputs) = self._v, self._w, arcs.shape[2:]
        N = arcs.mid.mean(axis=1, keepdims=True)
        E = arcs - N
        G = balls.solve(np.eye(w.sum()) - balls.exact(centres) @ N[:, :, v][..., w], centres)
        seen, fed = N[..., w] @ G, G @ N[:, :, v]
        left = np.eye(outputs) + seen @ np.eye(outputs)[v]
        right = np.eye(inputs) + np.eye(inputs)[:, w] @ fed
        E_all = Ball(0 * N, E.size.max(axis=1, keepdims=True))
        pushed = E_all[..., w] @ G
        rest = (
            left @ pushed @ balls.solve(np.eye(v.sum()) - pushed[:, :, v], E_all[:, :, v] @ right)
        )
        found = (N + seen @ N[:, :, v] + left @ E @ right).widened(rest.size)
        is_sound = np.isfinite(found.size).all(axis=(1, 2, 3), keepdims=True)
        return Ball(np.where(is_sound, found.mid, arcs.mid), np.where(is_sound, found.rad, np.inf))

    def axes(self, arcs: Ball, boxes: Array, wide: Array, settled: Array) -> Array:
        """For each cell, the parameter to halve for this remainder's sake; -1 for none.

        `arcs` are from `in_force`, and `wide` marks the parameters that may still be halved. A
        cell that is `settled` is halved only if it has no bound at all.
        """
        gains = np.linalg.norm(arcs.mid[:, 1][:, self._v][:, :, self._w], axis=(1, 2))
        loud = np.flatnonzero((gains > _LOUD) & ~settled | (self._on(boxes)[1] == np.inf))
        chosen, own = np.full(len(boxes), -1), self._axes[self._axes >= 0]
        if not (len(loud) and len(own)):
            return chosen
        radii = np.zeros((len(loud), len(own)))
        for k, axis in enumerate(own):
            for end in (0, 1):
                halves = boxes[loud]
                halves[:, axis, end] = halves[:, axis].mean(axis=1)
                radii[:, k] += np.log(np.minimum(self._local(halves)[1], 1e30))
        # Where the radii do not tell the axes apart, the widest goes first.
        widths = np.ptp(boxes[loud][:, own], axis=2)
        merit = np.where(wide[loud][:, own], 0.1 * np.log(widths) - radii, -np.inf)
        chosen[loud] = np.where(merit.max(axis=1) > -np.inf, own[merit.argmax(axis=1)], -1)
        return chosen

    def _on(self, boxes: Array) -> tuple[Array, Array]:
        """Each cell's centre and radius; those for all cells, unless its own are clearly less."""
        centres, radii = self._local(boxes)
        is_better = radii < self._overall / 2
        return centres * is_better[:, None, None], np.where(is_better, radii, self._overall)

    def _local(self, boxes: Array) -> tuple[Array, Array]:
        boxes = np.where(self._axes[:, None] >= 0, boxes[:, self._axes], self._whole)
        keys = [box.tobytes() for box in boxes]
        new = {key: box for key, box in zip(keys, boxes, strict=True) if key not in self._known}
        if new:
            centres, radii = self._bounds.on(np.array(list(new.values())))
            for key, centre, radius in zip(new, centres, radii, strict=True):
                self._known[key] = np.kron(self._copies, centre), max(radius, _LEAST_RADIUS)
        centres, radii = (np.array([self._known[key][i] for key in keys]) for i in (0, 1))
        return centres, radii


def leftovers(channels: Channels, scale: float) -> list[Leftover]:
    """One for each remainder, if there are parameters to make cells of."""
    blocks = [i for i, source in enumerate(channels.acting) if isinstance(source, Remainder)]
    return [Leftover(channels, i, scale) for i in blocks if REAL in channels.kinds]
