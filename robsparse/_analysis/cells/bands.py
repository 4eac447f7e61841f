"""Stability and norms, proved on cells that are a band of frequencies times a box of parameters.

The nominal system is stable and the ranges are connected. So if no pole lies on the axis for any
parameters, infinity included, every system is stable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import DELAY, REAL, Multiplier
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.balls import Ball, rounded
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import spread
from ..._numerics.systems.equations import schur
from ..._numerics.systems.time_domain import h2_weighted, true_frequency
from .expansion import Expansion
from .leftovers import Leftover, leftovers
from .multipliers import Layout, Tuned
from .response import Response, Unproved, frequency_edges
from .sectors import Sectors
from .tree import CellWitness, Tree
from .work import Work

_BATCH = 48  # cells split at once; fewer pay NumPy's overhead, and more split needlessly
_NUMBERS = 6e4  # matrix entries in one stack; more leave the cache
_USEFUL_STEPS = {"h2": 100, "hinf": 100, "stability": 4}  # for each first cell, before any gain
_SPREAD = 32  # stacks that workers share at a time
# A band is halved if its width makes this share of the excess over the target's floor. Less makes
# needless bands; more splits the parameters, which multiplies the cells.
_BAND_SHARE = 0.3
_H2_RELIEF = 0.15  # the share of a cell's H2 bound that a split may remove, roughly
_SPOILT = 0.3  # how far a check may fall short of the tuning before safer multipliers are tried
_USELESS = 3  # times what is attained; a bound above that is worth more work than was allowed
_FINER = 30  # a single frequency stands for a band whose error is this many times smaller
# Expansions replace multipliers for so few parameters, with so many unknowns for each.
# Their test of stability is only of first order, so there they pay later.
_FEW, _MANY_UNKNOWNS = 4, {"h2": 16, "hinf": 16, "stability": 100}
_NARROWEST = 2.0**-30  # a side that is this share of its first length is not halved again

Suspects = Callable[[Array, Array], None]  # is told parameters, and the gains that they promise


class Bands:
    """One goal, "stability", "hinf" or "h2", over `scale` times the ranges.

    The delays are `lateness` times as long. Bounds are squared. With `by_cell`, a proof of
    stability bounds the remainders of sampled matrices on each cell apart.
    """

    def __init__(
        self,
        system: System,
        goal: str,
        fixed: Array,
        scale: float = 1.0,
        edges: Array | None = None,
        lateness: float = 1.0,
        by_cell: bool = True,
    ) -> None:
        self._goal, self._fixed, self._scale, self._lateness = goal, fixed, scale, lateness
        self._delays, self._step = lateness * system.channels.delays, system.step
        by_cell = by_cell and goal == "stability"
        self._leftovers = leftovers(system.channels, scale) if by_cell else []
        matrices, channels = _oriented(
            system.conditioned, goal, fixed, scale, bool(self._leftovers)
        )
        columns, rows = channels.of_column, channels.of_row
        d, z = matrices.D.shape[1] - len(columns), len(matrices.D) - len(rows)
        common, per_band, sector = map(channels.take, Multiplier)
        if (sector != (channels.are(REAL) | channels.are(DELAY))).any():
            raise Unproved  # `Sectors` knows only their segments and arcs
        blocks = columns[per_band[columns]], rows[per_band[rows]]
        owner = np.unique(columns[sector[columns]], return_inverse=True)[1]
        varying = int(common[columns].sum()), int(common[rows].sum())
        self._layout = Layout(d, z + varying[1], varying[0], blocks, owner)
        self._expansion = Expansion(d, z, blocks, owner, goal)
        self._expands = not (len(fixed) or len(self._delays)) and (
            0 < channels.axes <= min(_FEW, self._layout.unknowns / _MANY_UNKNOWNS[goal])
        )
        form, lift = schur(matrices.A.mid), 0
        if goal == "h2":  # far up, bound omega times the response, so that it can be integrated
            outputs, inputs = channels.reached_directly(matrices.D.size > 0)
            if outputs[: self._layout.z].any():
                raise Unproved
            lift = outputs[:, None] * 1 - inputs
        edges = frequency_edges(matrices, form) if edges is None else edges
        self._response = Response(matrices, form, edges, lift)
        self._ranges = np.vstack([scale * channels.ranges, *[(0, 1)] * len(self._delays)])
        roots = [np.vstack([domain, self._ranges]) for domain in self._response.domains()]
        self.tree = Tree(roots, summed=goal == "h2")
        self._x: dict[int, Array] = {}
        self._final: set[int] = set()
        n, size = len(form.T), self._layout.size
        self._cell_cost = 100 + 2 * size**2 + 0.03 * size**2 * len(matrices.D)
        piece_cost = 500 + 2e-3 * n**3 + 0.02 * n * size * (n + len(matrices.D))
        tuning = 0 if self._expands else _USEFUL_STEPS[goal] * self._layout.step_cost
        self.first_cost = len(roots) * (piece_cost + self._cell_cost + tuning)

    def refine(
        self,
        work: Work,
        floor: Callable[[], float],
        suspects: Suspects,
        *,
        must_prove: bool = False,
    ) -> None:
        """Split until the bound is within the tolerance of `floor`, which may rise meanwhile.

        With `must_prove`, go on a little past the work allowed while there is no useful bound.
        """
        new, marked, mark = list(range(self.tree.roots)), 0, np.inf
        while True:
            if self._expands:
                for cells in self._stacks(new):
                    self._expand(cells, suspects)
            else:
                self._tune(work, new, 0.0 if self._goal == "h2" else floor() * work.aim)
            work.spend(len(new) * self._cell_cost, len(new))
            target = floor() * work.aim**2
            useless = np.inf if work.interrupted or not target else _USELESS**2 * target
            overdraft = must_prove and self.tree.bound() >= useless
            if self.tree.bound() <= target or not work.affords(overdraft=overdraft):
                return
            # A sum of worst cases does not tend to the worst sum, so it ends where it stalls.
            if self._goal == "h2" and len(self.tree.boxes) > 2 * marked:
                if self.tree.bound() > mark / (1 + work.tol):
                    return
                marked, mark = len(self.tree.boxes), self.tree.bound()
            new = []
            if not (worst := self._worst(target)):
                return
            for cells in self._stacks(worst):
                if self._expands:
                    axes = dict(self._widest(work, cells))
                else:
                    axes = dict(self._axes(work, cells, floor, suspects))
                for leftover in self._leftovers:
                    before = leftover.spent
                    axes |= self._for_leftover(leftover, cells, axes)
                    work.spend(leftover.spent - before)
                new += [half for cell, axis in axes.items() for half in self.tree.split(cell, axis)]

    def _for_leftover(
        self, leftover: Leftover, cells: list[int], axes: dict[int, int]
    ) -> dict[int, int]:
        """Other axes for the cells that need a closer bound on a remainder.

        A cell that holds at its middle frequency keeps the halving of its band.
        """
        boxes = np.array([self.tree.boxes[cell][1:] for cell in cells])
        settled = np.array([axes.get(cell) == 0 and not self._expands for cell in cells])
        wanted = leftover.axes(self._arcs(cells)[0], boxes, self._wide(cells)[:, 1:], settled)
        return {cell: 1 + int(axis) for cell, axis in zip(cells, wanted, strict=True) if axis >= 0}

    def _tune(self, work: Work, new: list[int], enough: float) -> None:
        stacks, layout = list(self._stacks(new)), self._layout
        for group in (stacks[k : k + _SPREAD] for k in range(0, len(stacks), _SPREAD)):
            pieces = [
                partial(
                    layout.tune,
                    arcs.mid[:, ::2],
                    sectors,
                    self._goal,
                    enough,
                    work.tol / 2,
                    _bulge(arcs),
                )
                for arcs, sectors in map(self._arcs, group)
            ]
            for cells, tuned in zip(group, spread(pieces), strict=True):
                self._check(cells, tuned.x, np.isfinite(tuned.value))
                spoilt = self._values(cells) > np.maximum((1 + _SPOILT) * tuned.value, enough)
                self._check(cells, tuned.safer, spoilt & (tuned.safer != tuned.x).any(axis=1))
                work.spend(tuned.steps * layout.step_cost)

    def _expand(self, cells: list[int], suspects: Suspects | None = None) -> None:
        arcs, sectors = self._arcs(cells)
        found = self._expansion(arcs, sectors.ends)
        for cell, value in zip(cells, found.value * self._lengths(cells), strict=True):
            self._x[cell], self.tree.values[cell] = np.zeros(0), float(value)
        if suspects:
            order = np.argsort(-found.doubt)
            suspects(found.suspect[order], found.promised[order])

    def _widest(self, work: Work, cells: list[int]) -> Iterator[tuple[int, int]]:
        """For each cell, the axis whose halving sheds the most of an expansion's remainder."""
        arcs, sectors = self._arcs(cells)
        found = [self._expansion(arcs, sectors.ends, i) for i in range(len(self._ranges) + 1)]
        work.spend(len(found) * len(cells) * self._cell_cost)
        doubts = np.array([each.doubt for each in found]).T
        if self._goal == "h2":  # a mean also gains where the response falls within the band
            values = np.array([each.value for each in found]).T
            doubts = np.where(values < np.inf, values, doubts)
        for cell, doubt, wide in zip(cells, doubts, self._wide(cells), strict=True):
            if wide.any():
                yield cell, int(np.flatnonzero(wide)[doubt[wide].argmin()])
            else:
                self._final.add(cell)

    def _wide(self, cells: list[int]) -> Array:
        sides = np.array([np.ptp(self.tree.boxes[cell], axis=1) for cell in cells])
        return sides > _NARROWEST * np.append(1, np.ptp(self._ranges, axis=1))

    def _worst(self, target: float) -> list[int]:
        cells, values, slack = self.tree.leaves()
        if self._goal == "h2":
            urgency = np.where(values < np.inf, _H2_RELIEF * values - slack, np.inf)
        else:
            urgency = values - target
        stuck = np.isin(cells, list(self._final))
        if stuck.any() and self._goal != "h2":  # nothing is gained below a cell that is final
            urgency = np.where(values > values[stuck].max(), urgency, 0)
        chosen = np.flatnonzero((urgency > 0) & ~stuck)
        # Among cells without a bound the latest come first, to reach an unstable point soon.
        order = np.argsort(-urgency[chosen][::-1], kind="stable")
        return cells[chosen[::-1][order][: _BATCH + self._expands * len(cells) // 8]].tolist()

    def _axes(
        self, work: Work, cells: list[int], floor: Callable[[], float], suspects: Suspects
    ) -> Iterator[tuple[int, int]]:
        """The axis on which to halve each cell, from how it fares at its middle frequency alone."""
        arcs, sectors = self._arcs(cells, at_middle=True)
        middle = (arcs.mid[:, :1] + 2 * arcs.mid[:, 1:2] + arcs.mid[:, 2:]) / 4
        least = 0.0 if self._goal == "h2" else floor()
        error = _bulge(arcs) / _FINER
        point = self._layout.tune(middle, sectors, self._goal, least, work.tol / 2, error)
        work.spend(point.steps * self._layout.step_cost / 2)
        suspects(
            point.suspect[:, : len(self._ranges) - len(self._delays)],
            self._gains(middle[:, 0], point),
        )
        wide, values = self._wide(cells), self._values(cells)
        wide[:, 1:] &= ~sectors.needs_disc
        blame = np.where(wide[:, 1:], point.blame, -1)
        for k, cell in enumerate(cells):
            narrow, slight = point.value[k], work.tol / 4 * point.value[k]
            excess = _H2_RELIEF * narrow if self._goal == "h2" else narrow - least
            by_band = values[k] - narrow > max(_BAND_SHARE * excess, slight / 2)
            if by_band and wide[k, 0]:
                yield cell, 0
            elif blame[k].max(initial=-1) > 0 and (narrow == np.inf or blame[k].sum() > slight):
                yield cell, 1 + int(blame[k].argmax())
            elif values[k] - narrow > slight / 2 and wide[k, 0]:
                yield cell, 0
            else:
                self._final.add(cell)

    def _gains(self, N: Array, point: Tuned) -> Array:
        """The squared gain at each suspect and this one frequency; infinite if it may be a pole."""
        layout, k = self._layout, len(self._layout.owner)
        if self._goal != "hinf" or layout.size > layout.d + k:
            return np.where(point.value < np.inf, 0.0, np.inf)
        delta, (z, d) = point.ratios[:, None, layout.owner], (layout.z, layout.d)
        v = np.linalg.pinv(np.eye(k) - N[:, z:, d:] * delta) @ N[:, z:, :d]
        gains = np.linalg.norm(N[:, :z, :d] + N[:, :z, d:] * delta @ v, 2, axis=(1, 2))
        return np.where(point.value < np.inf, gains**2, np.inf)

    def _stacks(self, cells: list[int]) -> Iterator[list[int]]:
        unknowns = 2 * self._layout.size if self._expands else self._layout.unknowns
        count = int(_NUMBERS / (self._layout.size**2 + unknowns**2)) + 1
        return (cells[start : start + count] for start in range(0, len(cells), count))

    def _arcs(self, cells: list[int], *, at_middle: bool = False) -> tuple[Ball, Sectors]:
        boxes, pieces = (
            np.array([self.tree.boxes[c] for c in cells]),
            [self.tree.root_of[c] for c in cells],
        )
        bands = (
            boxes[:, 0].mean(axis=1, keepdims=True).repeat(2, axis=1) if at_middle else boxes[:, 0]
        )
        omega = np.sort(
            [
                [self._response.frequency(k, t) for t in band]
                for k, band in zip(pieces, bands, strict=True)
            ]
        )
        omega = true_frequency(np.maximum(omega, 0) * (1 + 1e-12 * np.array([-1, 1])), self._step)
        phases = np.nan_to_num(omega[:, None] * self._delays[:, None], posinf=np.inf)
        at_infinity = (np.array(pieces) == self._response.count - 1) & (bands[:, 0] == 0)
        at_infinity &= self._goal == "stability"
        arcs = self._response.arcs(pieces, boxes[:, 0])
        for leftover in self._leftovers:
            arcs = leftover.in_force(arcs, boxes[:, 1:])
        return arcs, Sectors.of(boxes[:, 1:], phases, at_infinity)

    def _values(self, cells: list[int]) -> Array:
        """The cells' bounds, as the inequality measures them."""
        return np.array([self.tree.values[cell] for cell in cells]) / self._lengths(cells)

    def _lengths(self, cells: list[int]) -> Array:
        """What each cell's mean of tr(Y) is multiplied by in the squared H2 norm."""
        if self._goal != "h2":
            return np.ones(len(cells))
        widths = self._response.widths[[self.tree.root_of[cell] for cell in cells]]
        return widths * [np.ptp(self.tree.boxes[cell][0]) for cell in cells] / np.pi

    def _check(self, cells: list[int], x: Array, hopeful: Array) -> None:
        if not (cells := np.compress(hopeful, cells).tolist()):
            return
        values = self._layout.proved(*self._arcs(cells), x[hopeful], self._goal)
        for cell, row, value in zip(cells, x[hopeful], values * self._lengths(cells), strict=True):
            if value < self.tree.values[cell]:
                self._x[cell], self.tree.values[cell] = row, float(value)

    def witness(self) -> CellWitness:
        """For a finite bound."""
        x = np.array([self._x[cell] for cell in self.tree.needed()])
        return self.tree.witness(
            x,
            edges=self._response.edges,
            fixed=self._fixed,
            scale=self._scale,
            lateness=self._lateness,
            by_cell=bool(self._leftovers),
        )

    @classmethod
    def checked(cls, system: System, goal: str, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives for this system."""
        stored = witness.fixed, witness.scale, witness.edges, witness.lateness, witness.by_cell
        bands = cls(system, goal, *stored)
        bands.tree.replay(witness)
        x, cells = witness.multipliers, witness.cells.tolist()
        for part in bands._stacks(list(range(len(cells)))):
            if bands._expands:
                bands._expand([cells[k] for k in part])
            else:
                bands._check([cells[k] for k in part], x[part], np.ones(len(part), bool))
        return bands.tree.bound()


def _bulge(arcs: Ball) -> Array:
    """How far each entry strays from the chord, which is all that the tuning sees."""
    return abs(arcs.mid[:, 1] - arcs.mid[:, ::2].mean(axis=1)) / 2 + arcs.rad[:, 0]


def _oriented(
    system: System, goal: str, fixed: Array, scale: float, by_cell: bool
) -> tuple[Matrices, Channels]:
    """The balls to be bounded, in continuous time, and their channels."""
    if goal == "stability":
        system = system.feedback_path()
    channels, matrices = system.channels, system.continuous.balls
    multipliers = np.ones(channels.count)
    multipliers[channels.take(Multiplier.COMMON)] = fixed
    in_sectors = channels.take(Multiplier.SECTOR)  # whose ranges are the cells' own
    radii = np.sqrt(np.where(in_sectors, 1, channels.radii(scale, by_cell=by_cell)))
    rows = np.append(np.ones(system.z), (radii / np.sqrt(multipliers))[channels.of_row])
    columns = np.append(np.ones(system.d), (radii * np.sqrt(multipliers))[channels.of_column])
    if not (0 < scale <= channels.reach and np.isfinite(np.append(rows, columns)).all()):
        raise Unproved
    if (rows != 1).any() or (columns != 1).any():
        matrices = matrices.weighted(*(rounded(side, 3 * (side != 1)) for side in (rows, columns)))
    # Y is the smaller, and so the tighter, on the narrower side. Lemma 2 has it on z's.
    inputs = system.d
    if goal != "stability" and (system.z < system.d or len(fixed)):
        matrices, channels, inputs = matrices.transposed, channels.transposed, system.z
    return h2_weighted(matrices, inputs, system.step if goal == "h2" else 0), channels
