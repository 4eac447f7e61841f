"""The fewest groups, or the least price, with which each goal is proved within its limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.support.errors import InfeasibleError
from ..._numerics.support.tables import percent
from ..costs.goal import Goal
from ..fitting.case import Point
from ..fitting.combination import LargestRatio
from ..fitting.fit import adopted
from ..patterns.exchange import improve
from ..patterns.prune import pruning_path
from ..patterns.refit import polish_within_limits
from .budget import proved, pruned_to
from .infeasibility import conflict
from .robust import refit_until_robust
from .run import Design, Run
from .start import start

_PACE = 0.2  # the share of the groups that each step removes, while the limits are met
_LEAST_LIMIT = 1e-9  # less would ask the search for round-off
_DOUBT = 1.02  # how far the search's figures may be off, for a scenario or a peak not yet seen
_POLISH_GAIN = 1.25  # the most that the last fit is expected to take off a figure


def within_limits(run: Run, goals: Sequence[Goal], dense: Point | None = None) -> Design:
    """`dense` is a fitted point with every entry, if there is one already."""
    limits = _Limits(run, goals)
    search = limits.search
    dense = (dense and adopted(search.objective, dense)) or start(run, search)
    limits.calibrate(dense)
    if not limits.are_met_by(dense):
        dense = refit_until_robust(search, dense)
        if not limits.are_met_by(dense):
            raise limits.missed(dense)

    if dense.cost == 0:
        dense = pruned_to(search, dense, search.structure.size(dense.K != 0))
    passed = [dense]
    while _extended(limits, passed):
        pass
    if search is run.search and not search.objective.combination.is_enough(passed[-1].cost):
        passed.append(improve(search, passed[-1], limits.patience / 2))  # for more room
    if run.problem.constraints or run.has_scenarios:
        passed.append(refit_until_robust(search, passed[-1]))
    message = f"the sparsest gain found with {limits}"
    retuned = [] if search is run.search else _retuned(run, passed[-1])
    for point in (*retuned, *passed[::-1]):
        design = proved(run, point, message) if search is run.search else run.design(point, message)
        if limits.hold_for(design):
            return design
    raise limits.missed(dense)


class _Limits:
    """Judges points: by the search's figures, except near a limit, where a certificate decides.

    The user's own goals are the run's as they stand, and are proved only at the end.
    """

    def __init__(self, run: Run, goals: Sequence[Goal]) -> None:
        self._run, self._goals = run, goals
        floored = tuple(replace(goal, limit=max(goal.limit, _LEAST_LIMIT)) for goal in goals)
        self._are_specified = not goals[0].needs_reference
        self.patience = 4 if self._are_specified else 1  # a factor on that of the exchanges
        self.search = run.search
        if not self._are_specified:
            self.search = run.search_for(LargestRatio(floored, run.problem.constraints))
        self._looseness = np.ones(len(goals))  # each proved figure over the search's

    def __str__(self) -> str:
        if self._are_specified:
            return "every goal met"
        return " and ".join(f"{g.name}={g.limit:.4g}" for g in self._goals if g.limit < np.inf)

    def hold_for(self, design: Design) -> bool:
        return self._run.accepts(design) and all(g.proved(design) <= g.limit for g in self._goals)

    def calibrate(self, point: Point) -> None:
        """Over scenarios the search sees what is attained, which a proof exceeds."""
        if self._are_specified or not self._run.has_scenarios:
            return
        design = self._run.design(point, "")
        for k, goal in enumerate(self._goals if design.certified else ()):
            found, bound = point.figures[k], goal.proved(design)
            self._looseness[k] = bound / found if 0 < found < bound < np.inf else 1.0

    def are_met_by(self, point: Point) -> bool:
        pairs = list(zip(self._goals, point.figures, self._looseness, strict=False))
        if not self._run.seems_within_constraints(point):
            return False
        if self._are_specified:
            return all(x <= (1 - g.optimism) * g.limit for g, x, _ in pairs)
        if any(x**2 > (_DOUBT * g.limit + _LEAST_LIMIT) ** 2 + g.bias for g, x, _ in pairs):
            return False
        doubt = _DOUBT if self._run.has_scenarios else 1
        if all(doubt * x * loose < (1 - g.optimism) * g.limit for g, x, loose in pairs):
            return True
        self.calibrate(point)
        return self.hold_for(self._run.design(point, ""))

    def are_near(self, point: Point) -> bool:
        """Whether a finer fit might meet the limits."""
        pairs = zip(self._goals, point.figures, strict=False)
        return all(x**2 <= (_POLISH_GAIN * g.limit) ** 2 + g.bias for g, x in pairs)

    def missed(self, dense: Point) -> InfeasibleError:
        is_hopeless = self._are_specified and not self.are_met_by(dense)
        design_of = self._run.nearest if is_hopeless else self._run.design
        nearest = design_of(dense, "with every allowed entry, it came nearest to the limits")
        if nearest.goals and not nearest.goals.met:
            return conflict(nearest)
        figures = " and ".join(
            f"{goal.figure} {percent(goal.proved(nearest), up=True)}" for goal in self._goals
        )
        return InfeasibleError(
            f"found no gain with {self}; the nearest, with every allowed entry in use, has "
            f"{figures}. Raise the limit (a fraction: 0.1 is 10 %), or reduce the uncertainty",
            nearest if nearest.certified else None,
        )


def _extended(limits: _Limits, passed: list[Point]) -> bool:
    """Append sparser points that meet the limits; return whether to try again."""
    search, structure = limits.search, limits.search.structure
    for point in pruning_path(search, passed[-1], 0, _PACE):
        if not limits.are_met_by(point):
            break
        passed.append(point)

    # Pruning alone goes no further; a small step with a better pattern may.
    size = search.size(passed[-1])
    target = size - max(size // 100, structure.least_step)
    if target < structure.size(structure.forced):
        return False
    point = pruned_to(search, passed[-1], target)
    if not search.fits(point, target):
        return False
    if not limits.are_met_by(point):
        point = improve(search, point, limits.patience, target)
    if not limits.are_met_by(point) and limits.are_near(point):
        point = polish_within_limits(search, point)
    if not limits.are_met_by(point):
        return False
    passed.append(point)
    return True


def _retuned(run: Run, point: Point) -> list[Point]:
    """Gains on the same pattern that spend what slack is left on the user's cost, boldest first."""
    own = adopted(run.search.objective, point)
    if own is None:
        return []
    step = polish_within_limits(run.search, own).K - point.K
    gains = (run.problem.structure.clip(point.K + share * step) for share in (1, 0.5, 0.2))
    return [replace(point, K=K) for K in gains]
