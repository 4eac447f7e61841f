"""A bound on a cell without multipliers, for a few parameters that are each repeated many times.

Seen from the cell's centre, the response is affine in the frequency and in each parameter, but for
a remainder of second order. The norm of that part is convex in each, so it peaks at a vertex.
This takes more cells than the multipliers do, and far less time for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball, exact
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import adjoint
from .goals import Goal

_SQUARINGS = 6  # a geometric series is summed to 2^6 terms, and the sum is then checked
_UP = 1 + 1e-9  # covers the round-off in sums of positive terms, and in a norm
_HOPELESS = 1e100  # times the rate of the series, in place of an infinite remainder


class Expanded(NamedTuple):
    """The bounds on a stack of cells, and guesses that guide the search; a row for each cell."""

    value: Array  # the squared bound
    doubt: Array  # the part of the bound that a smaller cell would shed
    promised: Array  # about the squared gain at `suspect`
    suspect: Array


@dataclass(frozen=True, eq=False)
class Expansion:
    """The sizes of a response from ``[d; w]`` to ``[z; v]``, whose real channels come last."""

    d: int
    z: int
    matrices: tuple[Array, Array]  # the block of each constant matrix's w, and of its v
    owner: Array  # the parameter of each real channel
    goal: Goal

    def __call__(self, arcs: Ball, boxes: Array, shrunk: int = -1) -> Expanded:
        """Bound ``Nzd + Nzw Delta inv(I - Nvw Delta) Nvd`` on each cell.

        `arcs` are shaped (cells, 3, rows, columns), and `boxes` (cells, parameters, 2).
        With `shrunk`, it is only an estimate for a cell that is half as long on that axis.
        """
        d, z, k = self.d, self.z, len(self.owner)
        share = np.where(np.arange(1 + boxes.shape[1]) == shrunk, 0.5, 1.0)
        centre, half = boxes.mean(axis=2), share[1:] * np.ptp(boxes, axis=2) / 2
        half = half + 2 * EPS * abs(boxes).max(axis=2)
        N, slope, rest, rate = self._centred(arcs, centre[:, self.owner], share[0])
        # How large each entry of Delta can be: D in all, and `free` without the parameters.
        free = np.pad(1.0 * (self.matrices[0][:, None] == self.matrices[1]), (0, k))
        D = free + _at_end(half[:, self.owner], free.shape)
        whole = N.widened(slope.size + rest)
        series, inner = _series(whole[:, z:, d:].size @ D)
        rate = np.maximum(rate, inner)
        if self.goal == Goal.STABILITY:
            holds = np.isfinite(series).all(axis=(1, 2))
            value = np.where(holds, 0.0, np.inf)
            return Expanded(value, rate, value, centre)

        owns = [np.flatnonzero(self.owner == i) - k for i in range(boxes.shape[1])]
        remainder = rest[:, :z, :d] + self._beyond_first(whole, owns, half, free, D @ series)
        # The constant term and each parameter's: at the band's middle, and the slope along it.
        terms = [(N[:, :z, :d], slope[:, :z, :d])]
        for own, width in zip(owns, half.T[:, :, None, None], strict=True):
            out, into = np.s_[:, :z, own], np.s_[:, own, :d]  # from its w to z, and from d to its v
            along_band = N[out] @ slope[into] + slope[out] @ N[into]
            terms.append((N[out] @ N[into] * width, along_band * width))
            remainder += width * (
                slope[out].size @ slope[into].size
                + rest[out] @ whole[into].size
                + whole[out].size @ rest[into]
            )
        remainder += sum(M.rad + 16 * EPS * M.size for pair in terms for M in pair)
        doubt = _norm(remainder)
        columns, rows = self.matrices
        blocks = sum(
            _norm(whole.size[:, :z, d + np.flatnonzero(columns == block)])
            * _norm(whole.size[:, z + np.flatnonzero(rows == block), :d])
            for block in np.unique(rows)
        )

        signs = np.array(list(product((-1.0, 1.0), repeat=len(owns))))
        ends = np.array([[a.mid + t * b.mid for t in (-1, 1)] for a, b in terms])
        G = np.nan_to_num(ends[0] + np.tensordot(signs, ends[1:], 1))  # vertex, end, cell
        if self.goal == Goal.H2 or d == 1:
            gains = _norm(G)
        else:
            gains = np.linalg.eigvalsh(np.nan_to_num(adjoint(G) @ G))[..., -1] ** 0.5
        squares = ((gains.max(axis=0) + doubt + blocks) * _UP) ** 2
        # Along the band the bound is convex, so its mean is below that of the ends.
        value = squares.mean(axis=0) if self.goal == Goal.H2 else squares.max(axis=0)
        doubt = np.where(np.isfinite(value), doubt, _HOPELESS * rate)
        suspect = centre + half * signs[gains.max(axis=1).argmax(axis=0)]
        promised = np.where(np.isfinite(value), gains.max(axis=(0, 1)) ** 2, np.inf)
        return Expanded(np.where(np.isfinite(value), value, np.inf), doubt, promised, suspect)

    @staticmethod
    def _centred(arcs: Ball, centre: Array, share: float) -> tuple[Ball, Ball, Array, Array]:
        """With the centre's loop closed: ``N + t slope``, for t in [-1, 1], and what is left."""
        start, middle, end = (exact(arcs.mid[:, i]) for i in range(3))
        bend = (start + end - middle * 2) * (share**2 / 8)
        N, slope = (start + end + middle * 2) * 0.25 + bend, (end - start) * (share / 2)
        error = arcs.rad.max(axis=1) * share**3
        outputs, inputs = N.shape[1:]
        S = _at_end(centre, (inputs, outputs))
        right = balls.solve(np.eye(inputs) - S @ N, np.eye(inputs))
        N, slope, bend, error = N @ right, slope @ right, bend @ right, error @ right.size
        left, moved = np.eye(outputs) + N @ S, slope.size + bend.size + error
        slope, rest = left @ slope, (left @ bend).size + left.size @ error
        series, rate = _series(moved @ abs(S))
        rest = rest + (slope.size + rest) @ abs(S) @ series @ moved
        return N, slope, np.nan_to_num(rest * _UP, nan=np.inf, posinf=np.inf), rate

    def _beyond_first(
        self, whole: Ball, owns: list[Array], half: Array, free: Array, series: Array
    ) -> Array:
        """The terms of second order and more in Delta. Channels cancel within a parameter."""
        d, z = self.d, self.z
        out, loop, into = whole[:, :z, d:], whole[:, z:, d:], whole[:, z:, :d]
        widths = half.T[:, :, None, None]
        pushed = [loop[:, :, own] @ into[:, own] * w for own, w in zip(owns, widths, strict=True)]
        pulled = [out[:, :, own] @ loop[:, own] * w for own, w in zip(owns, widths, strict=True)]
        after = sum(M.size for M in pushed) + loop.size @ free @ into.size
        before = sum(M.size for M in pulled) + out.size @ free @ loop.size
        total = out.size @ free @ after + before @ free @ into.size + before @ series @ after
        for own, width in zip(owns, widths, strict=True):
            total += width * sum((out[:, :, own] @ M[:, own]).size for M in pushed)
        return total


def _at_end(values: Array, shape: tuple[int, ...]) -> Array:
    """A stack of matrices with these values on the diagonal that ends in the last corner."""
    stack, places = np.zeros((len(values), *shape)), np.arange(-values.shape[1], 0)
    stack[:, places, places] = values
    return stack


def _series(A: Array) -> tuple[Array, Array]:
    """A bound on ``I + A + A^2 + ...`` for A >= 0, which may be infinite, and about its rate."""
    one, power = np.eye(A.shape[-1]), 1.01 * A
    total, rate = 1.001 * (one + power), np.zeros(len(A))
    for k in range(1, _SQUARINGS):
        power = power @ power
        total = total + total @ power
        rate = np.einsum("bii->b", power) ** 0.125 if k == 3 else rate
    holds = ((one + A @ total) * _UP <= total).all(axis=(1, 2)) & np.isfinite(total).all((1, 2))
    return np.where(np.reshape(holds, (-1, 1, 1)), total, np.inf), np.nan_to_num(rate, nan=np.inf)


def _norm(M: Array) -> Array:
    return np.linalg.norm(M, axis=(-2, -1))
