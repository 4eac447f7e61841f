"""How much work a proof may take. It is counted, not timed, so that results repeat."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._numerics.support.arrays import as_number

_BASE = 5e6  # the work for each bound at an effort of one
# Splitting converges for a few parameters, so there it may go on for this many times as long.
_FEW, _LONGER = 6, 12


class Work:
    """The tolerance and effort of a call, the work left for one bound, and any Ctrl-C so far.

    Work is in rough microseconds, estimated from the sizes of the matrices.
    """

    def __init__(self, tol: Any = 0.02, effort: Any = 1, bar: Any = None) -> None:
        self.tol, self.effort = as_number(tol, "tol", positive=True), as_number(effort, "effort")
        self.interrupted = False
        self.part = 1.0  # of the effort, where several cases share it
        # Is told how many cells are new.
        self.shown: Callable[[int], None] | None = None if bar is None else bar.update
        self._bar = bar
        self._left = 0.0

    @property
    def aim(self) -> float:
        """The ratio of the two ends at which to stop, a little inside the tolerance."""
        return 1 + 0.75 * self.tol

    def allow(self, parameters: int, share: float = 1.0) -> None:
        """Begin on another bound."""
        longer = _LONGER if parameters <= _FEW else 1
        self._left = self.effort * self.part * share * _BASE * longer

    def affords(self, cost: float = 0.0, *, overdraft: bool = False) -> bool:
        """With `overdraft`, some work is allowed whatever the effort, and even after Ctrl-C."""
        if overdraft:
            return self._left + _BASE > cost
        return self._left > cost and not self.interrupted

    def spend(self, cost: float, cells: int = 0) -> None:
        self._left -= cost
        if self.shown and cells:
            self.shown(cells)

    @contextmanager
    def keeping_progress(self) -> Iterator[None]:
        """Let a first Ctrl-C end the refining and no more, if this call is the user's own."""
        try:
            yield
        except KeyboardInterrupt:
            if self.interrupted or self._bar is None:
                raise
            self.interrupted = True

    @property
    def why_wide(self) -> str:
        if self.interrupted:
            return "interrupted"
        return "the work allowed by effort ran out, or the proof can be no tighter"
