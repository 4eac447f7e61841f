"""The result of `tradeoff`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.certificate import FIGURES
from .._numerics.support.tables import Table, Tabular, percent, rounded_text
from .design import SparseDesign
from .drawing import draw


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Tabular, Sequence[SparseDesign]):
    """A sequence of certified designs, one for each budget.

    Attributes
    ----------
    designs : tuple of SparseDesign
        In the order of `budgets`.
    budgets : tuple of int or float
        As they were given. A design may use less than its budget.
    costs : tuple of float
        ``h2_bound**2 + lambda1 * hinf_bound``, which never rises with the budget.
    converged : bool
        False if the run was cut short; the budgets that it did not reach are then missing.
    """

    designs: tuple[SparseDesign, ...]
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
        """Draw the relative deviations against the number of entries.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The gains and figures as arrays whose first index is the budget's."""
        names = ("K", "nnz", "price", "control_ratio", *FIGURES)
        data = {name: np.array([getattr(d, name) for d in self]) for name in names}
        return data | {"budgets": np.array(self.budgets), "costs": np.array(self.costs)}

    @property
    def _roll_off_advice(self) -> list[str]:
        """The caution for the first design that needs one, and which others do."""
        pairs = zip(self.budgets, (design._roll_off_advice for design in self), strict=True)
        cautions = [(f"{budget:g}", advice) for budget, advice in pairs if advice]
        lines = [f"at budget {budget}, {advice}" for budget, advice in cautions[:1]]
        others = [budget for budget, _ in cautions[1:]]
        if others:
            lines.append(f"the same caution applies at budget {', '.join(others)}")
        return lines

    def _notes(self) -> list[str]:
        """What every certificate says, and then what sets each design apart."""
        proofs = [design.certificate._table().notes for design in self]
        notes = [note for own in proofs[:1] for note in own if all(note in p for p in proofs)]
        for budget, design in zip(self.budgets, self, strict=True):
            if design._in_use:
                notes.append(f"at budget {budget:g}, {design._unit} in use: {design._in_use}")
        notes += {design._effort_advice for design in self} - {""}
        notes += self._roll_off_advice
        if not self.converged:
            notes.append("cut short: some budgets are missing")
        return notes

    def _table(self) -> Table:
        priced = any(design._price is not None for design in self)
        rows = [
            (
                f"{budget:g}",
                str(d.nnz),
                *([f"{d.price:g}"] if priced else []),
                percent(d.r2),
                percent(d.r2_bound, up=True),
                percent(d.rinf),
                percent(d.rinf_bound, up=True),
                f"{d.control_ratio:.3g}",
                rounded_text(cost, 4, up=True),
            )
            for budget, d, cost in zip(self.budgets, self.designs, self.costs, strict=True)
        ]
        names = ("r2", "r2_bound", "rinf", "rinf_bound")
        sizes = ("budget", "nnz", "price") if priced else ("budget", "nnz")
        header = (*sizes, *names, "control_ratio", "cost")
        title = f"Tradeoff: {len(self)} certified designs"
        if self.designs:
            title += f"; the loosest is {max(self, key=_largest_bound).certificate._status}"
        return Table(title, [header, *rows], self._notes())


def _largest_bound(design: SparseDesign) -> float:
    """Of those that are finite, as in a certificate's title."""
    return max((b for b in (design.r2_bound, design.rinf_bound) if b < np.inf), default=np.inf)
