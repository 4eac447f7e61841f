"""A report's rows and notes, gathered case by case. The proof and its check both use this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..wording import network_notes
from .cases import Case, GoalLoop
from .conditions import Condition
from .outcome import Outcome
from .proofs import CaseProof
from .row import GoalRow, worst_row


class Summary:
    """For each condition, the outcomes of the cases so far. It keeps none of their loops."""

    def __init__(self, conditions: Sequence[Condition]) -> None:
        self._conditions = conditions
        self._cases: list[Case] = []
        self._outcomes: list[list[Outcome]] = [[] for _ in conditions]
        self._places: list[list[dict[str, Any]]] = [[] for _ in conditions]
        self._assumed = ""

    def add(self, case: Case, loops: Sequence[GoalLoop | str], proof: CaseProof) -> None:
        """With the case's loop for each goal."""
        self._cases.append(case)
        for k, (condition, outcome) in enumerate(
            zip(self._conditions, proof.outcomes, strict=True)
        ):
            loop = loops[condition.source if proof.is_stable else proof.stable_goal]
            place = {}
            if isinstance(loop, GoalLoop):
                place = loop.described(outcome.delta, outcome.delays)
                modes = loop.plant.hidden_modes
                if modes and not self._assumed:
                    self._assumed = modes.in_words(loop.plant.signals.states, "the goals")
            self._outcomes[k].append(outcome)
            self._places[k].append(place)

    @property
    def attained(self) -> list[float]:
        """Each condition's worst figure so far; before any case, the best that there is."""
        return [
            max(
                (outcome.attained for outcome in outcomes),
                key=condition.badness,
                default=condition.ideal,
            )
            for condition, outcomes in zip(self._conditions, self._outcomes, strict=True)
        ]

    @property
    def is_hopeless(self) -> bool:
        """Whether every condition has a case with no bound, so that no other case can matter."""
        return all(
            any(outcome.bound == condition.unproved for outcome in outcomes)
            for condition, outcomes in zip(self._conditions, self._outcomes, strict=True)
        )

    @property
    def rows(self) -> tuple[GoalRow, ...]:
        parts = zip(self._conditions, self._outcomes, self._places, strict=True)
        return tuple(
            worst_row(condition, self._cases, outcomes, places)
            for condition, outcomes, places in parts
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What the bounds cover, and what they assume."""
        notes, plant = [], self._cases[0].plant
        count = sum(case.is_intact for case in self._cases)
        if not self.is_hopeless and count > 1:
            notes.append(f"the bounds hold on each of the {count} plants")
        if not self.is_hopeless and plant.links is not None:
            notes += network_notes(plant, plant.links, plant.K_ref)
        if self._assumed:
            notes.append(self._assumed)
        return tuple(notes)
