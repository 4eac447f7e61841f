"""Proofs that every pole lies in a region, for all the uncertainty and all the delays.

A block that may vary in time has no poles, so it counts at each frozen value. A sampled pole z
counts as ``s = log(z) / dt``. Hidden marginal modes are exempt. The loop must be robustly stable,
which the caller proves. `cells/boundary_cells.py` has the argument.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from ..._models.goals.specifications import PoleGoal
from ..._models.plants.hidden_modes import HiddenMarginalModes
from ..._models.scaled.scaled_system import System
from ..._models.uncertain.uncertainty import Block
from ..._numerics.matrices import balls
from ..._numerics.matrices.scaling import Units
from ..._numerics.matrices.state_space import Matrices, solved
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.coordinates import is_stiff
from ..cells.boundary_cells import (
    BoundaryCells,
    in_schur_basis,
    is_nominally_clear,
    robust_boundary,
)
from ..cells.clearing import Clearing
from ..cells.response import Unproved
from ..cells.tree import CellWitness
from ..cells.work import Work
from .levels import WorstFigure, are_cleared, best_level, sorted_by_kind
from .outcome import Outcome
from .pole_conditions import condition_of
from .pole_conditions import split_pole_goal as split_pole_goal
from .pole_samples import mixes, whole_delays
from .pole_search import WorstPole


class PoleProblem:
    """A loop and one condition on its poles. In `system` every block is constant."""

    def __init__(
        self,
        closed: System,
        units: Units,
        dt: Any,
        goal: PoleGoal,
        hidden_modes: HiddenMarginalModes | None,
    ) -> None:
        self.condition = condition_of(goal, units.rate / float(dt or 1), closed.step)
        if hidden_modes and len(hidden_modes.W) < len(closed.A):  # a system needs a state
            closed = _without(closed, hidden_modes.V)
        if is_stiff(closed.form):
            closed = closed.separated
        sources = closed.channels.sources
        frozen = tuple(replace(x, constant=True) if isinstance(x, Block) else x for x in sources)
        channels, rows, columns = sorted_by_kind(replace(closed.channels, sources=frozen))
        self.system = closed.between(closed.z + rows, closed.d + columns, channels)
        self._back = np.ix_(np.argsort(columns), np.argsort(rows))

    def as_given(self, delta: Array) -> Array:
        """A perturbation of `system`, as one of the loop that was given."""
        return delta[self._back]

    @cached_property
    def loops(self) -> list[System]:
        """Those on which a bound must be proved, each in a Schur basis."""
        return [in_schur_basis(system) for system in whole_delays(self.system)]

    def cells(self, loop: System, figure: float, edges: Array | None) -> BoundaryCells | None:
        """Prove a bound for a loop's nominal poles. Returns what is left to prove, if anything."""
        if not 0 < figure < np.inf:
            raise Unproved
        region = self.condition.region(figure)
        if not is_nominally_clear(loop, region):
            raise Unproved
        if not (loop.channels.count and robust_boundary(loop, region)):
            return None
        return BoundaryCells(loop, region, edges)


def _without(system: System, V: Array) -> System:
    """The system without the modes that V spans, which neither z nor v can see.

    One state goes for each mode, and the others are measured from where the modes put them.
    """
    gone = qr(V.T, mode="r", pivoting=True)[1][: V.shape[1]]
    kept = np.setdiff1d(np.arange(len(V)), gone)
    shares = solved(balls.exact(V[gone].T), balls.exact(V[kept].T)).T
    A, B, C, D = system.balls
    A, B = (M[kept] - shares @ M[gone] for M in (A[:, kept], B))
    return System.of(Matrices(A, B, C[:, kept], D), system.channels, system.step)


def prove_poles(
    closed: System,
    units: Units,
    dt: Any,
    goal: PoleGoal,
    work: Work,
    *,
    hidden_modes: HiddenMarginalModes | None = None,  # pass the loop's, here and to check_poles
) -> Outcome:
    """For a goal from `split_pole_goal`. The witness is the bound, and each loop's cells."""
    poles = PoleProblem(closed, units, dt, goal, hidden_modes)
    condition, system = poles.condition, poles.system
    measure = WorstPole(system, condition.merits, condition.band, condition.best)
    search = WorstFigure(system, measure)
    search.explore()
    for mix in mixes(system):
        search.at(replace(search.found, delays=mix * system.step / system.channels.delays))
    limit = condition.figure(condition.limit)

    def attained() -> float:
        return -search.value(search.found)

    def cleared(loop: System, figure: float, vital: bool) -> CellWitness | None:
        cells, merit = poles.cells(loop, figure, None), condition.figure(figure)
        if cells is None:
            return None
        refiner = Clearing(cells, cells.links)
        if not are_cleared(refiner, search, lambda: attained() <= merit, work, vital=vital):
            raise Unproved
        return cells.witness()

    def prove(merit: float, vital: bool) -> tuple[float, tuple[CellWitness | None, ...]] | None:
        figure = condition.limit if merit == limit else condition.figure(merit)
        try:
            return figure, tuple(cleared(loop, figure, vital) for loop in poles.loops)
        except Unproved:
            return None

    merit, witness = best_level(prove, attained, limit, work, system.channels.axes)
    met, reason = bool(merit >= limit), ""
    if not met:
        reason = "a pole lies outside the region"
        if attained() > limit:
            reason = f"no pole was found outside the region, but {work.why_wide}"
    return Outcome(
        nominal=condition.figure(-search.value(search.nominal)),
        attained=condition.figure(attained()),
        bound=witness[0] if witness else condition.figure(0.0),
        met=met,
        witness=witness,
        delta=poles.as_given(search.found.delta) if system.channels.count else None,
        delays=search.found.delays if len(system.channels.delays) else None,
        reason=reason,
    )


def check_poles(
    closed: System,
    units: Units,
    dt: Any,
    goal: PoleGoal,
    witness: Any,
    *,
    hidden_modes: HiddenMarginalModes | None = None,
) -> float:
    """The bound that a stored witness proves; otherwise that of stability alone."""
    poles = PoleProblem(closed, units, dt, goal, hidden_modes)
    unproved = poles.condition.figure(0.0)
    if witness is None:
        return unproved
    figure, proofs = witness
    try:
        if len(proofs) != len(poles.loops):
            return unproved
        for loop, stored in zip(poles.loops, proofs, strict=True):
            cells = poles.cells(loop, figure, None if stored is None else stored.edges)
            if cells is not None and (stored is None or cells.replayed(stored) == np.inf):
                return unproved
    except Unproved:
        return unproved
    return float(figure)
