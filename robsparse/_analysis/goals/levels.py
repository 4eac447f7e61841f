"""What the proofs of pole and margin goals share: each level of a figure is a proof of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import DELAY, KINDS
from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..._numerics.bisection import Bisection
from ..._numerics.support.arrays import Array
from ..cells.bands import Bands
from ..cells.work import Work
from ..worst.measures import mode_corners
from ..worst.search import Sample, Scenario, WorstCaseSearch

_STARTS, _ASCENTS = 8, 2
_CORNER_LINKS = 4  # up to this many, every link is tried on time and at its latest, in every mix
_DELAY_SHARES, _DELAY_ZOOMS, _DELAY_TRIALS = 8, 4, 40
_ATTEMPTS, _SHARE = 5, 0.03  # proofs beyond that of the limit, and each one's share of the work


class WorstFigure(WorstCaseSearch):
    """The search for the Delta and the delays at which a measure is largest."""

    def __init__(self, system: System, measure: Callable[[Scenario], Sample]) -> None:
        super().__init__(Deltas(system.channels), measure)
        self._system, self._links = system, len(system.channels.delays)
        self.nominal = Scenario(np.zeros(self._deltas.shape), np.zeros(self._links))
        self.at(self.nominal)

    @property
    def found(self) -> Scenario:
        return self.worst or self.nominal

    def explore(self) -> None:
        """Ascend from corners and samples, then move one delay at a time in ever finer steps."""
        system, links = self._system, self._links
        if not system.channels.count:
            return
        deltas = [self.nominal.delta]
        if not system.channels.are_all_delays:
            deltas = self._deltas.starts(_STARTS, 0) + mode_corners(system, self._deltas)
        starts = [Scenario(delta, np.full(links, late)) for delta in deltas for late in (0.0, 1.0)]
        self.run(starts, _ASCENTS)
        if 0 < links <= _CORNER_LINKS:
            delta = self.found.delta
            self.run([Scenario(delta, np.array(x)) for x in product((0.0, 1.0), repeat=links)], 1)
        if links:
            self._sweep([np.full(links, x) for x in np.linspace(0, 1, _DELAY_SHARES + 1)])
            for zoom in range(1, _DELAY_ZOOMS + 1):
                change = 2.0**-zoom / _DELAY_SHARES
                self._sweep([self.found.delays - change, self.found.delays + change])
            self.ascend(self.found)

    def offer(self, reals: Array, cell: Array) -> None:
        """Try these real parameters, and ascend if that is worse.

        The delays are those in the middle of the cell's ranges, if it has any for them.
        """
        before, delays = self.found, self.found.delays
        if len(cell) > len(reals):
            delays = self._admissible(cell[-self._links :].mean(axis=1))
        self.at(Scenario(self._deltas.with_reals(reals, before.delta), delays))
        if self.found is not before:
            self.ascend(self.found)

    def _sweep(self, shares: list[Array]) -> None:
        moves = [move for each in shares for move in enumerate(self._admissible(each))]
        self.sweep_delays(self.found, moves, _DELAY_TRIALS)

    def _admissible(self, shares: Array) -> Array:
        """A sampled loop is late by whole samples."""
        shares = np.clip(shares, 0, 1)
        if not self._system.step:
            return shares
        samples = np.round(self._system.channels.delays / self._system.step)
        return np.round(shares * samples) / samples


def port_delays(channels: Channels, shares: Array) -> Array:
    """The delay of each of the delays' ports, which come last."""
    owners = channels.of_row[channels.are(DELAY)[channels.of_row]]
    return (shares * channels.delays)[owners - (channels.count - len(shares))]


class _Refuted(Exception):
    """Ends a proof whose cells have led to an admissible loop that fails its level."""


def are_cleared(
    cells: Bands, search: WorstFigure, is_refuted: Callable[[], bool], work: Work, *, vital: bool
) -> bool:
    """Refine until all cells are proved, the work runs out, or they lead to a failing loop."""

    def suspects(reals: Array, promised: Array) -> None:
        for row in reals[promised == np.inf][:1]:
            search.offer(row, cells.tree.boxes[-1][1:])
        if is_refuted():
            raise _Refuted

    if not (vital or work.affords(cells.first_cost)):
        return False
    try:
        cells.refine(work, lambda: 0.0, suspects, must_prove=vital)
    except _Refuted:
        return False
    return cells.tree.bound() < np.inf


def best_level(
    prove: Callable[[float, bool], Any],
    attained: Callable[[], float],
    limit: float,
    work: Work,
    axes: int,
) -> tuple[float, Any]:
    """The highest level that is proved, or zero, and its witness. Higher levels are harder.

    ``prove(level, vital)`` gives a witness or None, and may lower what is `attained`. The limit is
    vital and gets the work of a whole bound; the other levels get little.
    """
    bisection, witness = Bisection(0.0, np.inf), None
    if 0 < limit < attained():
        work.allow(axes)
        with work.keeping_progress():
            witness = prove(limit, True)
        bisection.record(limit, witness is not None)
    if attained() == np.inf or not work.effort or work.interrupted:
        return bisection.lower, witness
    bisection.expect(attained(), work.aim)
    with work.keeping_progress():
        for level in bisection.trials(_ATTEMPTS, work.tol):
            work.allow(axes, _SHARE)
            found = prove(level, False)
            if found is not None:
                bisection.lower, witness = level, found
            elif attained() < level:
                bisection.expect(attained(), work.aim)
            else:
                bisection.record(level, False)
    return bisection.lower, witness


class Sorted(NamedTuple):
    """Channels in the order of their kinds, and where each v and each w was before."""

    channels: Channels
    rows: Array
    columns: Array


def sorted_by_kind(channels: Channels) -> Sorted:
    order = np.argsort([KINDS.index(kind) for kind in channels.kinds], kind="stable")
    place = np.argsort(order)
    of_row, of_column = place[channels.of_row], place[channels.of_column]
    rows, columns = np.argsort(of_row, kind="stable"), np.argsort(of_column, kind="stable")
    channels = replace(
        channels,
        of_row=of_row[rows],
        of_column=of_column[columns],
        index=channels.index[order],
        unit=channels.unit[order],
        spans=(None, None),
    )
    return Sorted(channels, rows, columns)
