"""Proofs of a disk margin for all loops at once, over all the uncertainty and all the delays.

From d to z the loop is ``S - I / 2`` at the break. Each loop may be multiplied by
``(2 + delta) / (2 - delta)`` for any complex ``|delta| <= disk``, if the loop stays stable under
``d = diag(delta) z``. So each delta becomes one more block, and the cells prove robust stability.
Its multiplier may change with the frequency, while those of the blocks that vary in time may not.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._models.goals.specifications import MarginGoal
from ..._models.scaled.channels import Channels
from ..._models.scaled.perturbations import Deltas, delayed
from ..._models.scaled.scaled_system import System
from ..._models.uncertain.uncertainty import Block
from ..._numerics.matrices.balls import rounded
from ..._numerics.matrices.scaling import Units
from ..._numerics.support.arrays import Array
from ..cells.band_cells import BandCells
from ..cells.clearing import Clearing
from ..cells.goals import Goal
from ..cells.response import Unproved
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..proofs.margins import fixed_multipliers
from .levels import WorstFigure, are_cleared, best_level, sorted_by_kind
from .margin_search import PeakMu
from .outcome import Outcome

# A complex number is a constant matrix on the real and imaginary parts, and has its multipliers.
_FACTOR = Block(np.zeros((0, 2)), np.zeros((2, 0)), np.zeros((2, 0)), 1.0, False, constant=True)


def _with_disks(closed: System, units: Units, disk: float) -> System:
    """The loop with a block for each pair of d and z. Those ports also stay where they were."""
    closed, loops = closed.conditioned, np.arange(closed.d)
    own = closed.channels
    channels, rows, columns = sorted_by_kind(
        Channels(
            of_column=np.append(loops, len(loops) + own.of_column),
            of_row=np.append(loops, len(loops) + own.of_row),
            index=np.append(len(own.sources) + loops, own.index),
            unit=np.append(np.ones(len(loops)), own.unit),
            sources=(*own.sources, *[_FACTOR] * len(loops)),
            reach=own.reach,
        )
    )
    rows, columns = np.append(loops, rows), np.append(loops, columns)
    size = disk * units.hinf
    if not 0 < size < np.inf:
        raise Unproved
    factors = np.where(rows < len(loops), size, 1.0)
    matrices = closed.balls.part(rows, columns)
    matrices = matrices.weighted(rounded(factors, 2 * (factors != 1)), np.ones(len(columns)))
    return System.of(matrices, channels, closed.step, closed.basis)


def _cells(system: System, fixed: Array, edges: Array | None = None) -> BandCells:
    cells = BandCells(system, Goal.STABILITY, fixed, edges=edges)
    if system.d > 1:  # an expansion adds the loops' gains up, whatever their phases
        cells.expansion = None
    return cells


def prove_margin(closed: System, units: Units, goal: MarginGoal, work: Work) -> Outcome:
    """For a robustly stable loop. The witness is the disk's size and its cells."""
    channels = closed.channels
    search = WorstFigure(closed, PeakMu(closed))
    search.explore()

    def disk_at(peak: float) -> float:
        return 1 / (peak * units.hinf) if peak else np.inf

    def attained() -> float:
        return disk_at(search.value(search.found))

    def prove(disk: float, vital: bool) -> tuple[float, CellWitness] | None:
        try:
            system = _with_disks(closed, units, disk)
            cells = _cells(system, fixed_multipliers(delayed(system), Deltas(system.channels)))
            holds = are_cleared(
                Clearing(cells), search, lambda: attained() <= disk, work, vital=vital
            )
        except Unproved:
            return None
        return (disk, cells.witness()) if holds else None

    bound, witness = best_level(prove, attained, goal.disk, work, channels.axes)
    met, reason = bool(bound >= goal.disk), ""
    if not met:
        reason = "a change of gain and phase within the disk destabilises the loop"
        if attained() > goal.disk:
            reason = f"no change within the disk was found to destabilise, but {work.why_wide}"
    return Outcome(
        nominal=disk_at(search.value(search.nominal)),
        attained=attained(),
        bound=float(bound),
        met=met,
        witness=witness,
        delta=search.found.delta if channels.count else None,
        delays=search.found.delays if len(channels.delays) else None,
        reason=reason,
    )


def check_margin(closed: System, units: Units, goal: MarginGoal, witness: Any) -> float:
    """The size of the disk that a stored witness proves, or zero."""
    if witness is None:
        return 0.0
    disk, stored = witness
    try:
        cells = _cells(_with_disks(closed, units, disk), stored.fixed, stored.edges)
        return float(disk) if cells.replayed(stored) < np.inf else 0.0
    except Unproved:
        return 0.0
