"""What is to be solved: checked once, in one place, and never changed afterwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._analysis.cells.work import Work
from .._analysis.scaled_loop import Loop
from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._models.words import counted
from .._numerics.support.arrays import Array, as_count, as_number
from .._numerics.support.errors import InfeasibleError
from .._results.history import Step
from .costs.goal import Goal
from .fitting.combination import Combination
from .fitting.parameters import Parameters

_LARGE_PLANT = 150  # states, per unit of effort, from which the search takes shortcuts


class Ending(NamedTuple):
    """How a run stood when it made a design."""

    history: list[Step]
    converged: bool
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """Minimise some goals over the gains of a structure, and keep others within their limits.

    Attributes
    ----------
    loops : tuple of Loop
        Those on which the goals are judged: each a plant with its uncertainty and with what may
        befall its links, in the coordinates of the search.
    parameters : Parameters
        The free numbers, and the gain that they make.
    structure, counted : Structure
        The free numbers that are allowed and how they are grouped; and the same for the gain.
    first_guess : ndarray
        Where the search starts. It need not lie in the structure.
    other_guesses : tuple of ndarray
        Further starts, if the first one says little about where a good gain lies.
    minimised, constraints : tuple of Goal
        See `Combination`. Whatever a goal compares the loop with is its own affair.
    effort, tol : float
        As in `sparsify`.
    """

    loops: tuple[Loop, ...]
    parameters: Parameters = field(default_factory=Parameters)
    structure: Structure
    counted: Structure
    first_guess: Array
    other_guesses: tuple[Array, ...] = ()
    minimised: tuple[Goal, ...]
    constraints: tuple[Goal, ...]
    effort: float
    tol: float

    @property
    @abstractmethod
    def combination(self) -> Combination:
        """How the goals make one cost."""

    @abstractmethod
    def prove(self, K: Array, work: Work) -> Any:
        """Everything that a design with this gain claims, or the reason why it cannot."""

    @abstractmethod
    def design(self, P: Array, K: Array, proof: Any, ending: Ending) -> Any:
        """What the user gets, for the free numbers P and the gain K that they make."""

    @abstractmethod
    def cost_of(self, design: Any) -> float:
        """A finished design's cost in the user's terms, from its proved figures."""

    @abstractmethod
    def refuse_fixed_modes(self) -> None:
        """Raise if it is plain that no allowed gain stabilises."""

    @abstractmethod
    def no_start(self) -> InfeasibleError:
        """The error for a search that found no gain to start from."""

    def why_not(self, budget: float) -> str:
        """What can be said about a budget that the search did not reach."""
        return f"The search is local, so one may exist. Raise effort or {self.budget_words[0]}"

    def gain(self, P: Array, *, to_prove: bool = True) -> Array:
        """The gain as the user sees it. One that is only shown may be less exact."""
        return self.parameters.gain(P)

    def prepare_proof(self) -> None:  # noqa: B027
        """Do early what every proof needs, if there is any such thing."""

    @property
    def plant(self) -> Plant:
        return self.loops[0].source

    @property
    def is_large(self) -> bool:
        return len(self.loops[0].A) >= _LARGE_PLANT * max(self.effort, 1)

    @property
    def budget_words(self) -> tuple[str, str]:
        """The argument that sets a budget, and its unit."""
        if self.counted.prices is None:
            return "nnz", self.counted.unit
        return "max_price", "in price"

    def budget(self, given: Any) -> float:
        """Check `nnz`, or `max_price` if the gains are sized by price."""
        name, unit = self.budget_words
        budget = as_count(given, name) if name == "nnz" else as_number(given, name)
        forced = self.structure.size(self.structure.forced)
        if budget < forced:
            raise InfeasibleError(
                f"{name} is {budget:g}, but bounds keeps {counted(forced, unit)} away from zero, "
                f"or the controller needs them for its integrators; raise {name}, or let bounds "
                "include zero"
            )
        return budget
