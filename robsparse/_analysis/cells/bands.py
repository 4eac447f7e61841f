"""Refining cells that are a band of frequencies times a box. `band_cells` proves each bound."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.balls import Ball
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import spread
from .band_cells import BandCells
from .expansion import Expansion
from .goals import Goal
from .refining import Refiner, Request
from .response import middle_of
from .tree import CellWitness
from .tuning import Tuned, Tuner


@dataclass(frozen=True)
class _Settings:
    """How bands are refined."""

    batch: int = 48  # cells that are halved at once
    shared_stacks: int = 32  # stacks that the workers share at a time
    stability_steps: int = 4  # Newton steps that a first cell is expected to take,
    norm_steps: int = 100  # for stability and for a norm
    band_share: float = 0.3  # a band is halved if its width causes this share of the excess
    h2_excess: float = 0.15  # the share of a cell's H2 bound that is taken for excess
    shortfall: float = 0.3  # of a check from the tuning, at which safer multipliers are tried
    point_error: float = 1 / 30  # the share of a band's error that its middle frequency is given


_SETTINGS = _Settings()


class Bands(Refiner):
    """The search for a proof of one goal, "stability", "hinf" or "h2", on `BandCells`.

    `first_cost` estimates the work before there is any bound. The `suspects` of `refine` are told
    rows of real parameters and the squared gain that each promises, infinite for a likely pole.
    """

    _batch = _SETTINGS.batch

    def __init__(
        self, system: System, goal: str, fixed: Array, scale: float = 1.0, lateness: float = 1.0
    ) -> None:
        self._begin(BandCells(system, Goal(goal), fixed, scale, lateness=lateness))

    def _begin(self, cells: BandCells) -> None:
        self._cells = cells
        self._method = _Expanding(cells, cells.expansion) if cells.expansion else _Tuning(cells)
        self.tree = cells.tree
        self._cell_cost = _cell_cost(cells)
        n, outputs = cells.response.states, cells.layout.outputs
        piece_cost = 500 + 2e-3 * n**3 + 0.02 * n * cells.layout.size * (n + outputs)
        self.first_cost = self.tree.roots * (piece_cost + self._cell_cost + self._method.cost)

    def witness(self) -> CellWitness:
        return self._cells.witness()

    @staticmethod
    def checked(system: System, goal: str, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives for this system."""
        stored = witness.fixed, witness.scale, witness.edges, witness.lateness, witness.by_cell
        return BandCells(system, Goal(goal), *stored).replayed(witness)

    def _bound(self, cells: list[int], request: Request) -> None:
        self._method.bound(self._cells.stacks(cells), request)

    def _axes(self, cells: list[int], request: Request) -> dict[int, int]:
        axes: dict[int, int] = {}
        for stack in self._cells.stacks(cells):
            axes.update(self._method.axes(stack, request))
            # A remainder that needs a closer bound overrules that choice.
            for leftover in self._cells.leftovers:
                before = leftover.spent
                arcs = self._cells.enclosed(stack)[0]
                boxes, wide = self.tree.stacked(stack)[:, 1:], self.tree.wide(stack)[:, 1:]
                by_band = np.array([axes.get(cell) == 0 for cell in stack])
                wanted = leftover.axes(arcs, boxes, wide, by_band & self._method.tests_middle)
                axes.update({stack[k]: 1 + int(wanted[k]) for k in np.flatnonzero(wanted >= 0)})
                request.work.spend(leftover.spent - before)
        return axes

    def _has_stalled(self, before: float, now: float, request: Request) -> bool:
        # A sum of worst cases does not tend to the worst sum, so it may never reach the floor.
        return self.tree.summed and now > before / (1 + request.work.tol)


class _Tuning:
    """Offers each cell multipliers, and halves it where they lose the most."""

    tests_middle = True  # a band is halved only if the cell does better at its middle frequency

    def __init__(self, cells: BandCells) -> None:
        self._cells, self._tuner = cells, Tuner(cells.layout, cells.goal)
        steps = _SETTINGS.stability_steps if cells.goal == Goal.STABILITY else _SETTINGS.norm_steps
        self.cost = steps * self._tuner.step_cost  # for a first cell

    def bound(self, stacks: list[list[int]], request: Request) -> None:
        work, check = request.work, self._cells.check
        enough = self._cells.goal.enough(request.floor() * work.aim)
        tune = partial(self._tuner.tune, enough=enough, gap=work.tol / 2)
        for start in range(0, len(stacks), _SETTINGS.shared_stacks):
            group = stacks[start : start + _SETTINGS.shared_stacks]
            pieces = [
                partial(tune, arcs.mid[:, ::2], sectors, _bulge(arcs))
                for arcs, sectors in map(self._cells.enclosed, group)
            ]
            for cells, tuned in zip(group, spread(pieces), strict=True):
                found = np.isfinite(tuned.value)
                check(np.compress(found, cells).tolist(), tuned.x[found])
                expected = np.maximum((1 + _SETTINGS.shortfall) * tuned.value, enough)
                again = (self._values(cells) > expected) & (tuned.safer != tuned.x).any(axis=1)
                check(np.compress(again, cells).tolist(), tuned.safer[again])
                work.spend(tuned.steps * self._tuner.step_cost)

    def axes(self, cells: list[int], request: Request) -> Iterator[tuple[int, int]]:
        """Tune each cell at its middle frequency alone. What that gains is its band's fault."""
        goal, work = self._cells.goal, request.work
        arcs, sectors = self._cells.enclosed(cells, at_middle=True)
        middle, error = middle_of(arcs), _bulge(arcs) * _SETTINGS.point_error
        least = goal.enough(request.floor())
        point = self._tuner.tune(middle, sectors, error, least, work.tol / 2)
        work.spend(point.steps * self._tuner.step_cost / 2)
        reals = len(self._cells.ranges) - len(self._cells.delays)
        request.suspects(point.suspect[:, :reals], self._gains(middle[:, 0], point))

        wide = self._cells.tree.wide(cells)
        blames = np.where(wide[:, 1:] & ~sectors.needs_disc, point.blame, -1)
        band_losses = np.where(wide[:, 0], self._values(cells) - point.value, 0)
        for cell, value, band_loss, blame in zip(
            cells, point.value, band_losses, blames, strict=True
        ):
            slight = work.tol / 4 * value
            excess = _SETTINGS.h2_excess * value if goal == Goal.H2 else value - least
            if band_loss > max(_SETTINGS.band_share * excess, slight / 2):
                yield cell, 0
            elif blame.max(initial=-1) > 0 and (value == np.inf or blame.sum() > slight):
                yield cell, 1 + int(blame.argmax())
            elif band_loss > slight / 2:
                yield cell, 0

    def _values(self, cells: list[int]) -> Array:
        """The cells' bounds, as `Goal.measure` gives them."""
        values = self._cells.tree.values
        return np.array([values[cell] for cell in cells]) / self._cells.weights(cells)

    def _gains(self, N: Array, point: Tuned) -> Array:
        """The squared gain at each suspect and this one frequency; infinite if it may be a pole."""
        layout = self._cells.layout
        z, d, k = layout.z, layout.d, len(layout.owner)
        if self._cells.goal != Goal.HINF or layout.size > d + k:
            return np.where(point.value < np.inf, 0.0, np.inf)
        delta = point.ratios[:, None, layout.owner]
        v = np.linalg.pinv(np.eye(k) - N[:, z:, d:] * delta) @ N[:, z:, :d]
        gains = np.linalg.norm(N[:, :z, :d] + N[:, :z, d:] * delta @ v, 2, axis=(1, 2))
        return np.where(point.value < np.inf, gains**2, np.inf)


class _Expanding:
    """Has each cell expanded, and halves it where that sheds the most of the remainder."""

    tests_middle = False
    cost = 0.0  # for a first cell, beyond its check

    def __init__(self, cells: BandCells, expansion: Expansion) -> None:
        self._cells, self._expansion = cells, expansion

    def bound(self, stacks: list[list[int]], request: Request) -> None:
        for cells in stacks:
            found = self._cells.expand(self._expansion, cells)
            order = np.argsort(-found.doubt)
            request.suspects(found.suspect[order], found.promised[order])

    def axes(self, cells: list[int], request: Request) -> Iterator[tuple[int, int]]:
        arcs, sectors = self._cells.enclosed(cells)
        count = 1 + len(self._cells.ranges)
        trials = [self._expansion(arcs, sectors.ends, shrunk=axis) for axis in range(count)]
        request.work.spend(count * len(cells) * _cell_cost(self._cells))
        doubts = np.array([trial.doubt for trial in trials]).T
        for cell, doubt, wide in zip(cells, doubts, self._cells.tree.wide(cells), strict=True):
            if wide.any():
                yield cell, int(np.flatnonzero(wide)[doubt[wide].argmin()])


def _cell_cost(cells: BandCells) -> float:
    size = cells.layout.size
    return 100 + 2 * size**2 + 0.03 * size**2 * cells.layout.outputs


def _bulge(arcs: Ball) -> Array:
    """How far each entry strays from the chord, which is all that the tuning sees."""
    return abs(arcs.mid[:, 1] - arcs.mid[:, ::2].mean(axis=1)) / 2 + arcs.rad[:, 0]
