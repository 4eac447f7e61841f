"""What is proved about a controller's goals, as a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._models.goals.specifications import MarginGoal, NormGoal, PoleGoal
from ..._models.plants.plant import Plant
from ..._numerics.support.drawing import draw
from ..._numerics.support.tables import Table, Tabular, rounded_text, some
from ..bracket import in_short
from ..checks.verdict import passes
from .conditions import LARGER_IS_BETTER
from .proofs import CaseProof
from .recheck import holds
from .row import GoalRow

__all__ = ["GoalReport", "GoalRow"]

_DIGITS = 4
_MOST_DIGITS = 12


@dataclass(frozen=True, eq=False, repr=False)
class GoalReport(Tabular, Sequence[GoalRow]):
    """What is proved about each goal: a sequence of `GoalRow`, in the order of the goals.

    A pole goal has a row for each of the things that it asks for. A row is found by its index,
    its name, or the first words of that: ``report["damping"]``. The printout rounds each proved
    figure to its safe side.

    Attributes
    ----------
    met : bool
        Every goal is proved, on every plant, over all the uncertainty, delays and lost links.
    """

    _rows: tuple[GoalRow, ...]
    _notes: tuple[str, ...] = ()
    _plants: tuple[Plant, ...] = ()  # each one's K_ref is the controller
    _goals: tuple[NormGoal | PoleGoal | MarginGoal, ...] = ()
    _proofs: tuple[CaseProof, ...] = ()  # in the order of `cases_of`

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return self._named(index) if isinstance(index, str) else self._rows[index]

    def _named(self, name: str) -> GoalRow:
        found = [row for row in self if row.name == name]
        found = found or [row for row in self if row.name.startswith((f"{name} ", f"{name}:"))]
        if len(found) == 1:
            return found[0]
        names = some([repr(row.name) for row in found or self], 12)
        if found:
            raise KeyError(f"{name!r} fits {names}; pass an index, or give each goal its own name")
        raise KeyError(f"no row is named {name!r}; pass an index, or one of {names}")

    @property
    def met(self) -> bool:
        return all(row.met for row in self)

    def verify(self) -> bool:
        """Check every figure again, from the model and goals as given and the stored witnesses.

        Returns
        -------
        bool
            False if any of them fails, or if a goal is not met.
        """
        return self._holds_for(self._plants)

    def _holds_for(self, plants: Sequence[Plant]) -> bool:
        return bool(plants) and self.met and passes(lambda: holds(self, plants))

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw each goal against its limit.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each goal.

        Returns
        -------
        control.ControlPlot
        """
        return draw(self, ax)

    @property
    def _status(self) -> str:
        """What is proved, in a few words for a title."""
        unmet = len({row._goal for row in self if not row.met})
        total = len({row._goal for row in self})
        if total == 1:
            return "the goal is NOT proved" if unmet else "the goal is proved"
        return f"{unmet} of {total} goals NOT proved" if unmet else f"all {total} goals are proved"

    def _table(self) -> Table:
        rows = [["goal", "nominal", "attained", "proved", "limit", "met"], *map(_cells, self)]
        notes = [f"{row.name}: {_margins(row.bound)}" for row in self if _has_margin(row)]
        notes += [f"{row.name}: worst {_place(row)}" for row in self if _has_place(row)]
        reasons = dict.fromkeys(row.reason for row in self if row.reason)
        for reason in reasons:
            names = [row.name for row in self if row.reason == reason]
            notes.append(reason if len(names) == len(self) else f"{some(names, 3)}: {reason}")
        return Table(f"GoalReport: {self._status}", rows, [*notes, *self._notes])


def _cells(row: GoalRow) -> list[str]:
    """With as many digits as it takes for the proved figure to read on its side of the limit."""
    is_upper = row._figure not in LARGER_IS_BETTER
    sense = 1 if is_upper else -1
    for digits in range(_DIGITS, _MOST_DIGITS + 1):
        proved = rounded_text(row.bound, digits, up=is_upper)
        if row.limit is None:
            limit = "minimised"
            break
        asked = rounded_text(row.limit, digits)
        limit = f"{'<=' if is_upper else '>='} {asked}"
        reads_as_kept = sense * float(proved) <= sense * float(asked)
        if reads_as_kept == (sense * row.bound <= sense * row.limit):
            break
    found = [rounded_text(figure, digits) for figure in (row.nominal, row.attained)]
    return [row.name, *found, proved, limit, "yes" if row.met else "NO"]


def _has_margin(row: GoalRow) -> bool:
    return row._figure == "disk" and row.bound > 0


def _margins(disk: float) -> str:
    """The gain and phase margins that a disk of this size holds."""
    gain = 20 * np.log10((2 + disk) / (2 - disk)) if disk < 2 else np.inf
    phase = np.degrees(2 * np.arctan(disk / 2))
    # The way from 6 dB to its disk and back must not end at 5.99 for the last digits of a double.
    gain_text, phase_text = (rounded_text(round(x, 12), 3, up=False) for x in (gain, phase))
    return f"the disk that is proved holds +/-{gain_text} dB and +/-{phase_text} degrees"


def _has_place(row: GoalRow) -> bool:
    return bool(row.parameters) and not row.reason.endswith("not stable") and row.bound != np.inf


def _place(row: GoalRow) -> str:
    """Where the worst figure is attained, in words."""
    words = []
    for name, value in row.parameters.items():
        if isinstance(value, dict):
            late = [f"{link} late by {delay:.4g}" for link, delay in value.items() if delay]
            words += late or ["no delay"]
        elif isinstance(value, str):
            words.insert(0, f"{value} lost")
        elif isinstance(value, int):
            words.insert(0, f"sys[{value}]")
        else:
            words.append(f"{name}={in_short(value, 4)}")
    return f"with {some(words, 5)}"
