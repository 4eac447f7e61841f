"""What is to be solved: checked once, in one place, and never changed afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._analysis.scaled_loop import Loop
from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array, as_count, as_number
from .._numerics.support.errors import InfeasibleError
from .._results.design import SparseDesign
from .costs.goal import Goal

_LARGE_PLANT = 150  # states, per unit of effort, from which the search takes shortcuts


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise some goals over the gains of a structure, and keep others within their limits.

    Attributes
    ----------
    loop : Loop
        The plant, its uncertainty and what may befall its links, in balanced units.
    structure : Structure
        The gains that are allowed, and how their links are counted.
    first_guess : ndarray
        Where the search starts. It need not lie in the structure.
    minimised, constraints : tuple of Goal
        See `Combination`. Whatever a goal compares the loop with is its own affair.
    effort, tol : float
        As in `sparsify`.
    cost_of : callable
        A finished design's cost in the user's terms, from its proved figures.
    cost_unit : float
        That cost, over the weighted sum of the minimised goals.
    remark : str
        Ends every design's message.
    """

    loop: Loop
    structure: Structure
    first_guess: Array
    minimised: tuple[Goal, ...]
    constraints: tuple[Goal, ...]
    effort: float
    tol: float
    cost_of: Callable[[SparseDesign], float]
    cost_unit: float = 1.0
    remark: str = ""

    @property
    def plant(self) -> Plant:
        return self.loop.source

    @property
    def is_large(self) -> bool:
        return len(self.loop.A) >= _LARGE_PLANT * max(self.effort, 1)

    @property
    def budget_words(self) -> tuple[str, str]:
        """The argument that sets a budget, and its unit."""
        if self.structure.prices is None:
            return "nnz", self.structure.unit
        return "max_price", "in price"

    def limit_on(self, name: str) -> float | None:
        return next((goal.limit for goal in self.constraints if goal.name == name), None)

    def budget(self, given: Any) -> float:
        """Check `nnz`, or `max_price` if the gains are sized by price."""
        name, unit = self.budget_words
        budget = as_count(given, name) if name == "nnz" else as_number(given, name)
        forced = self.structure.size(self.structure.forced)
        if budget < forced:
            raise InfeasibleError(
                f"{name} is {budget:g}, but bounds keeps {forced:g} {unit} away from zero, or "
                f"K_ref needs them for its integrators; raise {name}, or let bounds include zero"
            )
        return budget
