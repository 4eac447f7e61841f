"""Branch and bound: bound the new cells, and halve those that hold the whole bound up."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .tree import Tree
from .work import Work

_USELESS = 3  # a bound of this many times what is attained counts as none


class Request(NamedTuple):
    """The caller's side of one refinement."""

    work: Work
    floor: Callable[[], float]  # the squared norm that is attained so far
    suspects: Callable[..., None]  # is told of parameters that may attain more


class Refiner(ABC):
    """Grows a `tree` of cells, whose bound holds at every moment and never rises.

    A subclass says how cells are bounded, and along which axis each is halved.
    """

    tree: Tree
    _cell_cost: float  # of bounding one cell, in the units of `Work`
    _batch: int  # the cells that are halved at once, in a small tree
    _patience = 0  # progress is judged only in a tree of more than twice this many cells

    def refine(
        self,
        work: Work,
        floor: Callable[[], float],
        suspects: Callable[..., None],
        *,
        must_prove: bool = False,
    ) -> None:
        """Split until the bound is within the tolerance of `floor`, which may rise meanwhile.

        With `must_prove`, go on a little past the work allowed while there is no useful bound.
        """
        tree, request = self.tree, Request(work, floor, suspects)
        new = list(range(tree.roots))
        final: list[int] = []  # cells that no halving would improve
        earlier_size, earlier_bound = self._patience, np.inf
        while True:
            if new:
                self._bound(new, request)
            work.spend(len(new) * self._cell_cost, len(new))
            bound, target = tree.bound(), floor() * work.aim**2
            useless = np.inf if work.interrupted or not target else _USELESS**2 * target
            if bound <= target or not work.affords(overdraft=must_prove and bound >= useless):
                return
            if len(tree.boxes) > 2 * earlier_size:
                if self._has_stalled(earlier_bound, bound, request):
                    return
                earlier_size, earlier_bound = len(tree.boxes), bound
            worst = self._worst(target, final)
            if not worst:
                return
            axes = self._axes(worst, request)
            final += [cell for cell in worst if cell not in axes]
            new = [half for cell, axis in axes.items() for half in tree.split(cell, axis)]

    def _worst(self, target: float, final: list[int]) -> list[int]:
        """The leaves to halve next, the most urgent first."""
        cells, values = self.tree.leaves()
        is_final = np.isin(cells, final)
        # Every term of a sum counts, but a maximum cannot fall below a final cell.
        least = 0.0 if self.tree.summed else values[is_final].max(initial=target)
        # Among cells without a bound the latest come first, to reach an unstable point soon.
        chosen = np.flatnonzero((values > least) & ~is_final)[::-1]
        order = np.argsort(-values[chosen], kind="stable")
        # The batch grows with the tree, since each round walks all of it.
        return cells[chosen[order][: max(self._batch, len(cells) // 16)]].tolist()

    @abstractmethod
    def _bound(self, cells: list[int], request: Request) -> None:
        """Give these cells their bounds in the tree."""

    @abstractmethod
    def _axes(self, cells: list[int], request: Request) -> dict[int, int]:
        """The axis on which to halve each cell, leaving out those that would not gain."""

    @abstractmethod
    def _has_stalled(self, before: float, now: float, request: Request) -> bool:
        """Whether to stop, given the bound before and after the cells last doubled."""
