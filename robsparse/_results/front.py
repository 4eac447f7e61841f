"""The result of `tradeoff`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.certificate import FIGURES
from .._numerics.tables import Table, Tabular, percent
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

    def _table(self) -> Table:
        names = ("r2", "r2_bound", "rinf", "rinf_bound")
        priced = any(design._price is not None for design in self)
        rows = [
            (
                f"{budget:g}",
                str(d.nnz),
                *[f"{d.price:g}"] * priced,
                *(percent(getattr(d, name)) for name in names),
                f"{d.control_ratio:.3g}",
                f"{cost:.4g}",
            )
            for budget, d, cost in zip(self.budgets, self.designs, self.costs, strict=True)
        ]
        notes = [] if self.converged else ["cut short: some budgets are missing"]
        notes += list({design._effort_advice for design in self} - {""})
        header = ("budget", "nnz", *["price"] * priced, *names, "control_ratio", "cost")
        return Table(f"Tradeoff: {len(self)} certified designs", [header, *rows], notes)
