"""A box that is halved again and again, and the bound that its cells give together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._models.words import counted
from ..._numerics.support.arrays import Array
from ..._numerics.support.copies import copied

_NARROWEST = 2.0**-30  # a side that is this share of its first length is not halved again


@copied("splits", "cells", "multipliers", "edges", "fixed", "X")
@dataclass(frozen=True, eq=False, repr=False)
class CellWitness:
    """What proves a bound for constant parameters, in scaled units. `verify` checks it again.

    Attributes
    ----------
    splits : ndarray of int, shape (N, 2)
        Each row halves a cell along an axis, and the halves are numbered next. So the cells
        cover every parameter value, and every frequency, whatever the rows are.
    cells : ndarray of int
        The cells whose bounds make up the proof.
    multipliers : ndarray
        A row for each of those cells; or, without `edges`, one scaling that serves them all.
        The rows are empty where each cell's bound is an expansion about its centre.
    edges : ndarray or None
        The frequencies that divide the first cells; None for a proof from the covariance.
    fixed : ndarray
        The multipliers of the blocks that may vary in time, which all frequencies share.
    scale, lateness : float
        The factors on the ranges, and on the delays.
    X : ndarray or None
        The Lyapunov matrix, if Popov multipliers prove an H2 bound on the whole box at once.
    loop : tuple of tuple of int, or None
        If exact arithmetic proves stability for every delay: the transfer function around the
        late links. Each row is a power of s, with the denominator's term and then the numerators'.
    by_cell : bool
        Each cell has its own bound on what is not rational in a sampled matrix.
    """

    splits: Array
    cells: Array
    multipliers: Array
    edges: Array | None = None
    fixed: Array = field(default_factory=lambda: np.zeros(0))
    scale: float = 1.0
    lateness: float = 1.0
    X: Array | None = None
    loop: tuple[tuple[int, ...], ...] | None = None
    by_cell: bool = False

    def __repr__(self) -> str:
        return f"<CellWitness: {counted(len(self.cells), 'cells')}>"


class Tree:
    """Cells, each with a box of ends shaped (axes, 2) and a bound that is infinite until proved.

    The roots are numbered first, and the halves of split k are ``roots + 2 k`` and the next. Two
    halves cover their cell, so the larger of their bounds holds for it. With `summed`, axis 0 is
    integrated over: the bounds of the roots add up, and so do those of halves along it.
    """

    def __init__(self, roots: list[Array], *, summed: bool = False) -> None:
        self.boxes, self.root_of = list(roots), list(range(len(roots)))
        self.values = [np.inf] * len(roots)  # each cell's own bound
        self.splits: list[tuple[int, int]] = []
        self.roots = len(roots)
        self.summed = summed

    def stacked(self, cells: list[int]) -> Array:
        """Their boxes, shaped (cells, axes, 2)."""
        return np.array([self.boxes[cell] for cell in cells])

    def wide(self, cells: list[int]) -> Array:
        """Whether each side of each cell may still be halved."""
        roots = self.stacked([self.root_of[cell] for cell in cells])
        return np.ptp(self.stacked(cells), axis=2) > _NARROWEST * np.ptp(roots, axis=2)

    def split(self, cell: int, axis: int) -> list[int]:
        """Halve a cell, and return the numbers of the halves."""
        lower, upper = self.boxes[cell].copy(), self.boxes[cell].copy()
        lower[axis, 1] = upper[axis, 0] = lower[axis].mean()
        first = self.roots + 2 * len(self.splits)
        self.boxes[first:], self.values[first:] = [lower, upper], [np.inf] * 2
        self.root_of[first:] = [self.root_of[cell]] * 2
        self.splits.append((cell, axis))  # last, so that Ctrl-C leaves a whole tree
        return [first, first + 1]

    def replay(self, witness: CellWitness) -> list[int]:
        """Repeat a stored proof's splits, and return the cells that it says to bound."""
        for cell, axis in witness.splits.tolist():
            if not (0 <= cell < len(self.boxes) and axis >= 0):
                raise IndexError("no such cell")
            self.split(cell, axis)
        return witness.cells.tolist()

    def _folded(self) -> list[float]:
        """For each cell, the better of its own bound and that of its halves."""
        best = list(self.values)
        for k, (cell, axis) in reversed(list(enumerate(self.splits))):
            a, b = best[self.roots + 2 * k : self.roots + 2 * k + 2]
            best[cell] = min(best[cell], a + b if self.summed and axis == 0 else max(a, b))
        return best

    def bound(self) -> float:
        """What the cells prove together, over all the roots."""
        roots = self._folded()[: self.roots]
        return float(sum(roots) * (1 + 1e-12) if self.summed else max(roots))

    def leaves(self) -> tuple[Array, Array]:
        """The cells that are not split, and their bounds."""
        cells = np.setdiff1d(range(self.roots + 2 * len(self.splits)), [c for c, _ in self.splits])
        return cells, np.array(self.values)[cells]

    def needed(self) -> Array:
        """The cells whose own bounds `bound` rests on."""
        best, used = self._folded(), set(range(self.roots))
        for k, (cell, _) in enumerate(self.splits):
            if cell in used and best[cell] < self.values[cell]:
                used ^= {cell, self.roots + 2 * k, self.roots + 2 * k + 1}
        return np.array(sorted(used), int)

    def witness(self, multipliers: Array, **rest: Any) -> CellWitness:
        splits = np.array(self.splits, int).reshape(-1, 2)
        return CellWitness(splits, self.needed(), multipliers, **rest)
