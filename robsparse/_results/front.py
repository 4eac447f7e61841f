"""The result of `tradeoff`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.certificate import FIGURES
from .._numerics.support.drawing import draw
from .._numerics.support.tables import Table, Tabular, percent, rounded_text
from .design import SparseDesign
from .tuned import TunedDesign


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Tabular, Sequence[SparseDesign | TunedDesign]):
    """A sequence of certified designs, one for each budget.

    Attributes
    ----------
    designs : tuple of SparseDesign or TunedDesign
        In the order of `budgets`. They are tuned if a goal without a limit replaced the deviation.
    budgets : tuple of int or float
        As they were given. A design may use less than its budget.
    costs : tuple of float
        ``h2_bound**2 + lambda1 * hinf_bound``, or a tuned design's `bound`. It never rises with
        the budget.
    converged : bool
        False if the run was cut short; the budgets that it did not reach are then missing.
    """

    designs: tuple[SparseDesign | TunedDesign, ...]
    budgets: tuple[float, ...]
    costs: tuple[float, ...]
    converged: bool = True

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            parts = self.designs[index], self.budgets[index], self.costs[index]
            return Tradeoff(*parts, self.converged)
        return self.designs[index]

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the relative deviations, or the minimised goal, against the number of entries.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The gains and figures as arrays whose first index is the budget's."""
        names = ["K", "nnz", "price"]
        if self._tuned:
            names += ["value", "bound", *self._tuned[0]._pid_names]
        else:
            names += ["control_ratio", *FIGURES]
        data = {name: np.array([getattr(d, name) for d in self]) for name in names}
        return data | {"budgets": np.array(self.budgets), "costs": np.array(self.costs)}

    @property
    def _tuned(self) -> list[TunedDesign]:
        """The designs, if they are tuned ones."""
        return [design for design in self if isinstance(design, TunedDesign)]

    @property
    def _sparse(self) -> list[SparseDesign]:
        """The designs, if they imitate a reference."""
        return [design for design in self if isinstance(design, SparseDesign)]

    @property
    def _roll_off_advice(self) -> list[str]:
        """The caution for the first design that needs one, and which others do."""
        pairs = zip(self.budgets, (d._roll_off_advice for d in self._sparse), strict=False)
        cautions = [(f"{budget:g}", advice) for budget, advice in pairs if advice]
        lines = [f"at budget {budget}, {advice}" for budget, advice in cautions[:1]]
        others = [budget for budget, _ in cautions[1:]]
        if others:
            lines.append(f"the same caution applies at budget {', '.join(others)}")
        return lines

    def _notes(self) -> list[str]:
        """What every certificate says, and then what sets each design apart."""
        proofs = [design.certificate._table().notes for design in self._sparse]
        proofs += [design.goals._table().notes for design in self._tuned]
        notes = [note for own in proofs[:1] for note in own if all(note in p for p in proofs)]
        notes += self._goal_notes
        for budget, design in zip(self.budgets, self, strict=True):
            notes += [f"at budget {budget:g}, {line}" for line in design._in_use]
        notes += {design._effort_advice for design in self._sparse} - {""}
        notes += self._roll_off_advice
        if not self.converged:
            notes.append("cut short: some budgets are missing")
        return notes

    @property
    def _goal_notes(self) -> list[str]:
        """Which goals are minimised, and which limits every design is proved to keep."""
        reports = [design.goals for design in self if design.goals is not None]
        if not reports:
            return []
        rows = [row for report in reports for row in report]
        missed = {row.name for row in rows if not row.met}
        limited = [row.name for row in reports[0] if row.limit is not None]
        groups = {
            "minimised": [row.name for row in reports[0] if row.limit is None],
            "proved at every budget": [name for name in limited if name not in missed],
            "NOT proved at every budget": sorted(missed),
        }
        return [f"{words}: {'; '.join(names)}" for words, names in groups.items() if names]

    def _table(self) -> Table:
        priced = any(design._price is not None for design in self)
        rows = []
        for budget, design, cost in zip(self.budgets, self, self.costs, strict=True):
            row = {"budget": f"{budget:g}", "nnz": str(design.nnz)}
            if priced:
                row["price"] = f"{design.price:g}"
            rows.append(row | _figures(design, cost))
        header = list(rows[0]) if rows else ["budget", "nnz"]
        title = f"Tradeoff: {sum(design.certified for design in self)} certified designs"
        if self._sparse:
            title += f"; the loosest is {max(self._sparse, key=_largest_bound).certificate._status}"
        return Table(title, [header, *(list(row.values()) for row in rows)], self._notes())


def _figures(design: SparseDesign | TunedDesign, cost: float) -> dict[str, str]:
    """A design's cells in the table, by their headings."""
    if isinstance(design, TunedDesign):
        return {
            "value": rounded_text(design.value, 4),
            "bound": rounded_text(design.bound, 4, up=True),
        }
    return {
        "r2": percent(design.r2),
        "r2_bound": percent(design.r2_bound, up=True),
        "rinf": percent(design.rinf),
        "rinf_bound": percent(design.rinf_bound, up=True),
        "control_ratio": f"{design.control_ratio:.3g}",
        "cost": rounded_text(cost, 4, up=True),
    }


def _largest_bound(design: SparseDesign) -> float:
    """Of those that are finite, as in a certificate's title."""
    return max((b for b in (design.r2_bound, design.rinf_bound) if b < np.inf), default=np.inf)
