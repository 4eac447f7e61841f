"""One line of a report, and how the outcomes of all the cases come to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._numerics.support.copies import copied
from ..._numerics.support.tables import rounded_text
from .cases import Case, beside
from .conditions import LARGER_IS_BETTER, Condition
from .outcome import Outcome


@copied("parameters")
@dataclass(frozen=True, eq=False)
class GoalRow:
    """What is proved about one goal. Its worst figure lies between `attained` and `bound`.

    The figure is a norm, which is not squared; the size of a margin's disk; or the poles' least
    damping ratio, least decay rate, or highest natural frequency. Each of the last has its own row.

    Attributes
    ----------
    name : str
        The goal's.
    nominal : float
        With no uncertainty, delay or lost link. Of a list of plants, it is the worst one's.
    attained : float
        The worst that was found.
    bound : float
        What is proved for every admissible loop. It is a lower bound for a margin, a damping ratio
        or a decay rate, and otherwise an upper one.
    limit : float or None
        What the goal asks for; None if it is minimised.
    met : bool
        The loop is proved stable, and `bound` keeps the limit, or is finite if there is none.
    parameters : dict
        Where `attained` is reached: each parameter's value and each block's Delta, by name. Where
        they apply, "delays" has each late link's delay, "lost" names the link that is lost, and
        "plant" is the index in the list of plants.
    reason : str
        Why the goal is not met; empty if it is.
    """

    name: str
    nominal: float
    attained: float
    bound: float
    limit: float | None
    met: bool
    parameters: dict[str, Any] = field(default_factory=dict)
    reason: str = ""
    _goal: int = field(default=0, repr=False)  # its index among the goals
    _figure: str = field(default="hinf", repr=False)  # as in `Condition`

    @property
    def _shortfall(self) -> float:
        """How far the proof is from the limit, as a ratio that is at most 1 if the goal is met."""
        if self.limit is None:
            return self.bound
        if self._figure not in LARGER_IS_BETTER:
            return self.bound / self.limit
        if self.bound > 0:
            return self.limit / self.bound
        return 1.0 if self.met else np.inf


def worst_row(
    condition: Condition,
    cases: Sequence[Case],
    outcomes: Sequence[Outcome],
    places: Sequence[dict[str, Any]],
) -> GoalRow:
    """The worst over the cases. `places` says where each outcome is attained, in its own case."""
    badness = condition.badness
    pairs = list(zip(cases, outcomes, strict=True))
    nominal = max((outcome.nominal for case, outcome in pairs if case.is_intact), key=badness)
    worst = int(np.argmax([badness(outcome.attained) for outcome in outcomes]))
    attained = outcomes[worst].attained
    bound = max((outcome.bound for outcome in outcomes), key=badness)
    failures = [pair for pair in (pairs[worst], *pairs) if not pair[1].met]
    reason = ""
    if failures:
        case, outcome = failures[0]
        reason = case.explained(outcome.reason or _why_beyond(condition, outcome))
    return GoalRow(
        condition.goal.name,
        float(nominal),
        float(attained),
        float(bound),
        condition.limit,
        not failures,
        beside(places[worst], cases[worst].place),
        reason,
        condition.source,
        condition.figure,
    )


def _why_beyond(condition: Condition, outcome: Outcome) -> str:
    badness, limit = condition.badness, condition.limit
    if limit is not None and badness(outcome.attained) > badness(limit):
        loop = "the nominal" if badness(outcome.nominal) > badness(limit) else "an admissible"
        return f"{loop} loop is beyond the limit of {rounded_text(limit, 4)}"
    return "no loop beyond the limit was found, but the proof does not reach it"
