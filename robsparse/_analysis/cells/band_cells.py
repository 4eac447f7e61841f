"""The trusted bound on a cell that is a band of frequencies times a box of parameters.

The nominal system is stable and the ranges are connected. So if no pole lies on the axis for any
parameters, infinity included, every system is stable.
"""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import DELAY, REAL, Multiplier
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.balls import Ball, rounded
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.equations import schur
from ..._numerics.systems.time_domain import h2_weighted, true_frequency
from .expansion import Expanded, Expansion
from .goals import Goal
from .inequality import Layout
from .leftovers import leftovers
from .response import Pieces, Response, Unproved, frequency_edges
from .sectors import Sectors
from .tree import CellWitness, Tree

_STACK_ENTRIES = 6e4  # matrix entries in a stack of cells that share each NumPy call
# Expansions replace multipliers for so few parameters, with so many unknowns for each.
# A witness does not say which it used, so stored ones depend on these numbers.
_FEW_PARAMETERS, _MANY_UNKNOWNS = 4, {Goal.H2: 16, Goal.HINF: 16, Goal.STABILITY: 100}


class BandCells:
    """The cells for one goal, over `scale` times the ranges and `lateness` times the delays.

    Axis 0 of a cell is its band, within one piece of the response. The real parameters follow,
    and then each delay as a share of its length. Only `check` and `expand` write to `tree`'s
    bounds, so each is proved, whatever multipliers were offered. Bounds are squared.

    `fixed`, `edges` and `by_cell` are as in `CellWitness`.
    """

    def __init__(
        self,
        system: System,
        goal: Goal,
        fixed: Array,
        scale: float = 1.0,
        edges: Array | None = None,
        lateness: float = 1.0,
        by_cell: bool = True,
    ) -> None:
        self.goal, self._fixed, self._scale, self._lateness = goal, fixed, scale, lateness
        self._step = system.step
        self.delays = lateness * system.channels.delays
        by_cell = by_cell and goal == Goal.STABILITY
        self.leftovers = leftovers(system.channels, scale) if by_cell else []
        matrices, channels = _oriented(system.conditioned, goal, fixed, scale, bool(self.leftovers))
        self.layout = layout = Layout(matrices.D.shape, channels)
        if (channels.take(Multiplier.SECTOR) != (channels.are(REAL) | channels.are(DELAY))).any():
            raise Unproved  # `Sectors` knows only their segments and arcs
        self.expansion = None
        most_parameters = min(_FEW_PARAMETERS, layout.unknowns / _MANY_UNKNOWNS[goal])
        if not (len(fixed) or len(self.delays)) and 0 < channels.axes <= most_parameters:
            self.expansion = Expansion(layout.d, layout.z, layout.blocks, layout.owner, goal)
        self.response = self._new_response(matrices, channels, edges)
        self.ranges = np.vstack([scale * channels.ranges, *[(0, 1)] * len(self.delays)])
        roots = [np.vstack([domain, self.ranges]) for domain in self.response.domains()]
        self.tree = Tree(roots, summed=goal == Goal.H2)
        self._multipliers: dict[int, Array] = {}

    def _new_response(self, matrices: Matrices, channels: Channels, edges: Array | None) -> Pieces:
        """The response along the imaginary axis."""
        lift = 0
        if self.goal == Goal.H2:  # far up, bound omega times the response, to integrate it
            outputs, inputs = channels.reached_directly(matrices.D.size > 0)
            if outputs[: self.layout.z].any():
                raise Unproved
            lift = outputs[:, None].astype(int) - inputs
        form = schur(matrices.A.mid)
        edges = frequency_edges(matrices, form) if edges is None else edges
        return Response(matrices, form, edges, lift)

    def check(self, cells: list[int], x: Array) -> None:
        """Lower each cell's bound to what its row of the multipliers `x` proves."""
        if cells:
            self._keep(cells, x, self.layout.proved(*self.enclosed(cells), x, self.goal))

    def expand(self, expansion: Expansion, cells: list[int]) -> Expanded:
        """Lower each cell's bound to that of an expansion about its centre."""
        arcs, sectors = self.enclosed(cells)
        found = expansion(arcs, sectors.ends)
        self._keep(cells, np.zeros((len(cells), 0)), found.value)
        return found

    def _keep(self, cells: list[int], x: Array, values: Array) -> None:
        for cell, row, value in zip(cells, x, values * self.weights(cells), strict=True):
            if value < self.tree.values[cell]:
                self._multipliers[cell] = row
                self.tree.values[cell] = float(value)

    def enclosed(self, cells: list[int], *, at_middle: bool = False) -> tuple[Ball, Sectors]:
        """The response along each cell's band, and where its parameters and delays lie.

        With `at_middle`, the delays have the phases of the middle frequency: only an estimate.
        """
        boxes = self.tree.stacked(cells)
        pieces = [self.tree.root_of[cell] for cell in cells]
        bands = boxes[:, 0]
        if at_middle:
            bands = bands.mean(axis=1, keepdims=True).repeat(2, axis=1)
        arcs = self.response.arcs(pieces, boxes[:, 0])
        for leftover in self.leftovers:
            arcs = leftover.in_force(arcs, boxes[:, 1:])
        return arcs, self._sectors(pieces, bands, boxes[:, 1:])

    def _sectors(self, pieces: list[int], bands: Array, boxes: Array) -> Sectors:
        assert isinstance(self.response, Response)
        omega = np.sort(list(map(self.response.frequencies, pieces, bands)))
        omega = true_frequency(np.maximum(omega, 0) * (1 + 1e-12 * np.array([-1, 1])), self._step)
        phases = np.nan_to_num(omega[:, None] * self.delays[:, None], posinf=np.inf)
        at_infinity = (np.array(pieces) == self.response.count - 1) & (bands[:, 0] == 0)
        at_infinity &= self.goal == Goal.STABILITY
        return Sectors.of(boxes, phases, at_infinity)

    def weights(self, cells: list[int]) -> Array:
        """The factor on each cell's measure of Y: for H2, the width of its band over pi."""
        if self.goal != Goal.H2:
            return np.ones(len(cells))
        widths = self.response.widths[[self.tree.root_of[cell] for cell in cells]]
        return widths * [np.ptp(self.tree.boxes[cell][0]) for cell in cells] / np.pi

    def stacks(self, cells: list[int]) -> list[list[int]]:
        """The cells, in groups that are computed together."""
        unknowns = 2 * self.layout.size if self.expansion else self.layout.unknowns
        count = int(_STACK_ENTRIES / (self.layout.size**2 + unknowns**2)) + 1
        return [cells[start : start + count] for start in range(0, len(cells), count)]

    def witness(self) -> CellWitness:
        """What `replayed` needs to prove the present bound, which must be finite."""
        return self.tree.witness(
            np.array([self._multipliers[cell] for cell in self.tree.needed()]),
            edges=self.response.edges,
            fixed=self._fixed,
            scale=self._scale,
            lateness=self._lateness,
            by_cell=bool(self.leftovers),
        )

    def replayed(self, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives on these cells, which must be new."""
        stored = self.tree.replay(witness)
        for rows in self.stacks(list(range(len(stored)))):
            cells = [stored[row] for row in rows]
            if self.expansion:
                self.expand(self.expansion, cells)
            else:
                self.check(cells, witness.multipliers[rows])
        return self.tree.bound()


def _oriented(
    system: System, goal: Goal, fixed: Array, scale: float, by_cell: bool
) -> tuple[Matrices, Channels]:
    """The balls to be bounded, in continuous time, and their channels.

    The radius of each norm-bounded block, and the `fixed` multipliers, are folded into them.
    """
    if goal == Goal.STABILITY:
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
    if goal != Goal.STABILITY and (system.z < system.d or len(fixed)):
        matrices, channels, inputs = matrices.transposed, channels.transposed, system.z
    return h2_weighted(matrices, inputs, system.step if goal == Goal.H2 else 0), channels
