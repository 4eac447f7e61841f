"""The stages from the reference gain to a certified sparse one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.gain_set import GainSet
from .._models.plant import Plant
from .._numerics.arrays import Array, as_number
from .._numerics.errors import InfeasibleError
from .._numerics.runtime import progress_bar
from .._numerics.scaling import TINY
from .._results.design import SparseDesign, make_design
from .._results.history import History
from .combined_cost import Blend
from .infeasibility import no_start, refuse_fixed_modes, why_not
from .objective import Objective, Point
from .patterns import Search
from .stabilise import stabilise

_RINF_WEIGHT = 0.5  # by default, beside r2^2; more gives up H2 for the peak, and less the reverse
_SALVAGE_TRIES = 8  # certificates; fewer may find none, and more delay the answer to Ctrl-C
# The dense fit. Looser gives pruning a wrong model; tighter is undone by the first removal.
_START_ROUNDS, _START_TOL = 4, 1e-3

# When pruning is stuck. Less gives up on budgets that can be met; more is slow to refuse.
_UNSTICK_SHARE = 0.5  # of the patience, for a better pattern first
_FORCED_REMOVALS = 3  # per unit of effort

# Restarts. More work finds a better basin more often, and takes longer in proportion.
_RESTART_WORK = 1000  # evaluations, on a plant of up to _TINY_PLANT states
_TINY_PLANT = 10
_RESTART_DECAY = 2  # with size; less makes middling plants slow
_LEAST_RESTART_WORK = 60  # less would not finish one descent
_ANCHOR_DENSITY = 2  # times the budget; sparser shares the old basin, and denser is far to descend
_NEAR_DENSE = 1.02  # the cost ratio that ends them; higher forgoes gains, and lower seeks crumbs
_BETTER_BASIN = 0.998  # the cost ratio that wins; lower discards gains, and higher follows noise
# Shares of the patience for each restart and for a winner. Less misjudges; more leaves fewer.
_TRIAL_SHARE, _WINNER_SHARE = 0.15, 0.3


class Designer:
    """One run of `sparsify` or `tradeoff`. It keeps the points that it passes through."""

    def __init__(
        self, plant: Plant, gains: GainSet, lambda1: float | None, effort: float, history: History
    ) -> None:
        self._lambda1 = lambda1 = None if lambda1 is None else as_number(lambda1, "lambda1")
        self._effort, self._history = as_number(effort, "effort"), history
        self.plant, self.gains, self.loop = plant, gains, scaled_loop(plant)
        self._trail: list[Point] = []
        # The search's cost times `unit` is h2_bound^2 + lambda1 * hinf_bound.
        loop = self.loop
        self.unit = max(((loop.reference_h2 or 1.0) * loop.units.h2) ** 2, TINY)
        per_weight = self.unit / max((loop.reference_hinf or 1.0) * loop.units.hinf, TINY)
        self.lambda1 = _RINF_WEIGHT * per_weight if lambda1 is None else lambda1
        self._search_loop = loop.for_search()
        self.search = self.search_for(Blend(self.lambda1 / per_weight))

    def afresh(self) -> Designer:
        """The same problem, for a run of its own that reports nothing."""
        history = History(None, progress_bar(False, "", ""))
        return Designer(self.plant, self.gains, self._lambda1, self._effort, history)

    @property
    def is_tiny(self) -> bool:
        return len(self.loop.A) <= _TINY_PLANT

    def search_for(self, blend: Blend) -> Search:
        return Search(Objective(self._search_loop, self.gains, blend), self._effort, self.record)

    def record(self, point: Point) -> None:
        self._trail.append(point)
        self._history.record(point.K, point.cost, self.gains.count(point.active))

    def cost(self, design: SparseDesign) -> float:
        return design.h2_bound**2 + self.lambda1 * design.hinf_bound

    def design(self, point: Point, message: str, converged: bool = True) -> SparseDesign:
        """A point with its certificate, which may be a refusal."""
        counted = self.gains.count(point.K != 0), self.gains.unit
        certificate = certificate_of(self.loop, point.K)
        steps = self._history.steps
        return make_design(self.plant, point.K, certificate, steps, converged, message, counted)

    def salvage(self, message: str, budget: float = np.inf) -> SparseDesign | None:
        """The sparsest point so far that can be certified, within `budget` groups."""
        points = sorted(self._trail, key=self.search.count, reverse=True)[::-1]  # latest first
        for point in [p for p in points if self.search.count(p) <= budget][:_SALVAGE_TRIES]:
            if (design := self.design(point, message, converged=False)).certified:
                return design
        return None

    def start(self, search: Search) -> Point:
        """The best gain that uses every allowed entry."""
        gains, K_ref = self.gains, self.plant.K_ref
        point = search.objective.enter(gains.clip(K_ref), gains.allowed)
        if point is None:
            refuse_fixed_modes(self.loop, gains)
            for K in (K_ref, 0 * K_ref):
                point = point or stabilise(search, K, gains.allowed, swaps=False)
        if point is None:
            raise no_start(self.loop, gains)
        point = search.refit(point, rounds=_START_ROUNDS, tol=_START_TOL)
        self.record(point)
        return point

    def descend(self, search: Search, point: Point, budget: int) -> Point:
        """As near to `budget` groups as the search can get."""
        if point.cost == 0 and self.gains.count(point.K != 0) <= budget:
            return replace(point, active=self._whole_groups(point))
        while True:
            *_, point = point, *search.path(point, budget)
            if search.count(point) <= budget or (freed := self._unstick(search, point)) is None:
                return point
            search.report(point := freed)

    def _whole_groups(self, point: Point) -> Array:
        return self.gains.entries_of([-1, *self.gains.groups_in(point.K != 0)])

    def _unstick(self, search: Search, point: Point) -> Point | None:
        """One group fewer, where every single removal breaks stability."""
        point = search.improve(point, _UNSTICK_SHARE)
        if pruned := search.prune(point, 1):
            return pruned
        tries = max(round(_FORCED_REMOVALS * self._effort), 1)
        for group in search.model(point)[0].ranked(on=True)[:tries]:
            if freed := self._forced(search, point, group, swaps=True):
                return freed
        return None

    @staticmethod
    def _forced(search: Search, point: Point, group: int, *, swaps: bool) -> Point | None:
        """Remove a group whose removal breaks stability, and restore that."""
        freed = stabilise(search, *search.model(point)[0].switched([group]).optimum(), swaps=swaps)
        return freed and search.refit(freed)

    def _restarted(self, best: Point) -> Point:
        """Descend again from a denser point, each time without one of the best point's groups.

        Swaps cannot leave a basin that an early removal chose. Only a small plant can afford this.
        """
        objective, count = self.search.objective, self.search.count(best)
        cheapness = min(1.0, _TINY_PLANT / len(self.loop.A)) ** _RESTART_DECAY
        allowance = self._effort * _RESTART_WORK * cheapness
        denser = [p for p in self._trail if self.search.count(p) > count]
        if allowance < _LEAST_RESTART_WORK or not denser or self.search.is_exact(best):
            return best
        quiet, deadline = Search(objective, self._effort), objective.work + allowance
        anchor = next(
            (p for p in denser[::-1] if quiet.count(p) > _ANCHOR_DENSITY * count), denser[0]
        )
        untried = quiet.model(anchor)[0].ranked(on=True)
        while objective.work < deadline and best.cost > _NEAR_DENSE * denser[0].cost:
            in_use = set(self.gains.groups_in(best.active).tolist())
            if (group := next((g for g in untried if g in in_use), None)) is None:
                break
            untried.remove(group)
            point = quiet.without(anchor, group) or self._forced(quiet, anchor, group, swaps=False)
            if point and quiet.count(point := self.descend(quiet, point, count)) == count:
                point = quiet.improve(point, _TRIAL_SHARE)
                if point.cost < _BETTER_BASIN * best.cost:
                    self.record(best := quiet.improve(point, _WINNER_SHARE))
        return best

    def finish(self, point: Point, budget: int) -> tuple[Point, SparseDesign]:
        """Improve and polish a point within the budget, and certify it."""
        point = self.search.polish(self._restarted(self.search.improve(point)))
        self.record(point)
        message = f"met the budget of {budget} {self.gains.unit}"
        design = self.design(point, message)
        if not design.certified:
            if (earlier := self.salvage(message, budget)) is None:
                raise self.missed(budget)
            design = replace(earlier, converged=True)
        return point, design

    def missed(self, budget: int) -> InfeasibleError:
        nearest = self.salvage("the sparsest certified gain that was found")
        unit = self.gains.unit
        found = "none with more either"
        if nearest is not None:
            found = f"the nearest has {nearest.nnz}"
        message = f"found no certified gain with nnz={budget} {unit}; {found}. "
        return InfeasibleError(message + why_not(self.loop, self.gains, budget), nearest)
