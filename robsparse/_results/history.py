"""The steps of a run: recorded, shown, and passed to the user's callback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._models.words import counted
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied


@copied("K")
@dataclass(frozen=True, eq=False)
class Step:
    """One step of a design: an item of its history, and what a callback receives.

    Attributes
    ----------
    step : int
        Counts from one.
    objective : float
        The Z-step's optimal value in `bilinear_solve`; the search's own cost in `sparsify`.
    rank_residual : float
        The sum of all but the 2n largest eigenvalues of M2; zero in `sparsify`.
    nnz : int
        The entries, or groups, that are in use.
    change : float
        ``||K - K_before|| / ||K||``, on which Algorithm 1 stops.
    K : ndarray
        The gain, before any truncation. Each read gives a new copy.
    """

    step: int
    objective: float
    rank_residual: float
    nnz: int
    change: float
    K: Array

    def __repr__(self) -> str:
        return (
            f"Step(step={self.step}, objective={self.objective:.6g}, "
            f"rank_residual={self.rank_residual:.3g}, nnz={self.nnz}, change={self.change:.3g})"
        )


# What the message of a design says if it was cut short.
INTERRUPTED = "interrupted"
STOPPED = "stopped by the callback"
NOTHING_SAVED = "the run saved no entry"  # and if it did no better than the reference
STEP_FIELDS = ("step", "objective", "rank_residual", "nnz", "change", "K")
Callback = Callable[[Step], object]


class Stopped(Exception):
    """A callback's StopIteration, in a form that can pass through generators."""


class History:
    """Records the steps of a run, and passes them to its progress bar and callback."""

    def __init__(self, callback: Callback | None, bar: Any) -> None:
        if callback is not None and not callable(callback):
            raise TypeError("callback cannot be called; pass a function of one Step, or None")
        self.steps: list[Step] = []
        self._callback = callback
        self._bar = bar
        self._cells = 0

    def proving(self, cells: int) -> None:
        self._cells = cells and self._cells + cells
        self._bar.set_postfix_str(
            f"proving: {counted(self._cells, 'cells')}" if cells else "proving", False
        )
        self._bar.update(0)

    def record(self, K: Array, objective: float, nnz: int, rank_residual: float = 0.0) -> None:
        before = self.steps[-1].K if self.steps else 0 * K
        moved, size = _spectral(K - before), _spectral(K)
        change = float(moved / size) if size else float(moved > 0)
        self.steps.append(Step(len(self.steps) + 1, objective, rank_residual, nnz, change, K))
        residual = f", rank residual={rank_residual:.2g}" if rank_residual else ""
        self._bar.set_postfix_str(f"objective={objective:.5g}{residual}, nnz={nnz}", refresh=False)
        self._bar.update()
        if self._callback is not None:
            try:
                self._callback(self.steps[-1])
            except StopIteration:
                raise Stopped from None


def _spectral(K: Array) -> float:
    """The largest singular value, from the smaller Gram matrix."""
    size = abs(K).max() or 1.0
    K = (K if len(K) <= K.shape[1] else K.T) / size
    return float(size * abs(np.linalg.eigvalsh(K @ K.T)[-1]) ** 0.5)
