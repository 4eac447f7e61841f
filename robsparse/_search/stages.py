"""The stages from the reference gain to a certified sparse one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._analysis.cells.work import Work
from .._analysis.certificate import Certificate
from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.gain_set import GainSet
from .._models.links import make_links
from .._models.plant import Plant
from .._numerics.arrays import Array
from .._numerics.errors import InfeasibleError
from .._numerics.lazy import cached_property
from .._numerics.runtime import progress_bar
from .._numerics.scaling import TINY
from .._numerics.workers import Later
from .._results.design import SparseDesign, make_design
from .._results.history import History, Step
from .combined_cost import Blend
from .effort_limit import EffortLimit
from .infeasibility import no_start, refuse_fixed_modes, why_not
from .objective import Objective, Point
from .patterns import Search
from .scenarios import Scenarios
from .stabilise import stabilise
from .state_scales import in_reference_scales

_RINF_WEIGHT = 0.5  # by default, beside r2^2; more gives up H2 for the peak, and less the reverse
_RINF_ALONE = 50  # the weight where there is no H2 norm; the rest only smooths the cost
_SALVAGE_TRIES = 8  # certificates; fewer may find none, and more delay the answer to Ctrl-C
_DEARER = 4  # divides them where a certificate needs cells
# The dense fit. Looser gives pruning a wrong model; tighter is undone by the first removal.
_START_ROUNDS, _START_TOL = 4, 1e-3

_LARGE_PLANT = 150  # states, per unit of effort, from which the search takes shortcuts

# When pruning is stuck. Less gives up on budgets that can be met; more is slow to refuse.
_UNSTICK_SHARE = 0.5  # of the patience, for a better pattern first
_FORCED_REMOVALS = 3  # per unit of effort
_SEVERAL_SHARE = 0.15  # of both, and of the stabilising, with several blocks, where fits are slow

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


# Scenarios. Fewer rounds leave a worst case unanswered; more chase crumbs.
_START_CHALLENGES, _LAST_CHALLENGES = 3, 8
_UPSET = 1.02  # the rise in cost at which the pattern is searched again
_OUT_OF_REACH = 1.02  # how much worse a refitted nominal pattern is, for its search to be skipped
_STRETCHES = (1.1, 1.25, 1.6, 2.2)  # of the ranges, until the gain can be proved
_EFFORT_ROUNDS = 8  # of moving the onset of the charge on effort


@dataclass(frozen=True)
class Settings:
    """Checked options of `sparsify`."""

    lambda1: float | None
    effort: float
    tol: float
    max_control: float | None


class Pending(NamedTuple):
    point: Point
    budget: float
    steps: tuple[Step, ...]
    proof: Later[Certificate]


class Designer:
    """One run of `sparsify` or `tradeoff`. It keeps the points that it passes through."""

    def __init__(self, plant: Plant, gains: GainSet, settings: Settings, history: History) -> None:
        self.plant, self.gains, self.settings, self._history = plant, gains, settings, history
        self.loop = loop = scaled_loop(plant)
        if plant.drifts:  # refuse at once what no certificate could cover
            loop.with_delays(gains.allowed * 1.0)
        self._trail: list[Point] = []
        self._certificates: dict[bytes, Certificate] = {}
        self._latest_plain: Point | None = None
        # The search's cost times `unit` is h2_bound^2 + lambda1 * hinf_bound.
        needs_peak = settings.lambda1 != 0 or loop.lacks_h2
        peak = max(((needs_peak and loop.reference_hinf) or 1.0) * loop.units.hinf, TINY)
        if loop.lacks_h2:
            self.unit, self.lambda1 = peak / _RINF_ALONE, 1.0
        else:
            self.unit = max(((loop.reference_h2 or 1.0) * loop.units.h2) ** 2, TINY)
            self.lambda1 = (
                _RINF_WEIGHT * self.unit / peak if settings.lambda1 is None else settings.lambda1
            )
        self._search_loop = loop.for_search()
        if self.is_large:  # for the certificate, while the search runs
            Later(lambda: loop.proved_reference)
        self.scenarios, limit = Scenarios(self._search_loop), settings.max_control
        self.limit = None if limit is None else EffortLimit(self._search_loop, limit)
        self.search = self.search_for(Blend(self.lambda1 * peak / self.unit))

    def afresh(self, plant: Plant | None = None) -> Designer:
        """The same problem, perhaps for another plant, in a run of its own that reports nothing."""
        history = History(None, progress_bar(False, "", ""))
        return Designer(plant or self.plant, self.gains, self.settings, history)

    @property
    def is_tiny(self) -> bool:
        return len(self.loop.A) <= _TINY_PLANT

    @property
    def is_large(self) -> bool:
        return len(self.loop.A) >= _LARGE_PLANT * max(self.settings.effort, 1)

    def search_for(self, blend: Blend) -> Search:
        objective = Objective(
            self._search_loop, self.gains, blend, self.scenarios, self.limit, self.is_large
        )
        return Search(objective, self.settings.effort, self.record)

    def record(self, point: Point) -> None:
        self._trail.append(point)
        self._history.record(self._rescaled(point.K), point.cost, self.gains.count(point.active))

    def cost(self, design: SparseDesign) -> float:
        return (0 if self.loop.lacks_h2 else design.h2_bound**2) + self.lambda1 * design.hinf_bound

    def _gain(self, point: Point) -> Array:
        drifts = self.plant.drifts
        return self._rescaled(self.gains.clip(drifts.kept(point.K)) if drifts else point.K)

    def _rescaled(self, K: Array) -> Array:
        """With the controller's states in the reference's units, unless that exposes a drift."""
        plant = self.plant
        scaled = in_reference_scales(K, plant.K_ref, plant.order, self.gains)
        exposes = scaled is not K and plant.drifts and not plant.drifts.are_kept_by(scaled)
        return K if exposes else scaled

    def _proof(self, K: Array, converged: bool = True) -> Certificate:
        work = Work(self.settings.tol, max(self.settings.effort, 1) if converged else 0)
        work.shown = self._history.proving
        work.shown(0)
        return certificate_of(self.loop, K, work)

    def design(self, point: Point, message: str, converged: bool = True) -> SparseDesign:
        """A point with its certificate, which may be a refusal. A run cut short hurries."""
        K, gains = self._gain(point), self.gains
        if (key := K.tobytes()) not in self._certificates:
            if self.is_large:
                self.search.forget()
            self._certificates = {key: self._proof(K, converged)}
        message += "; it ran on H-infinity alone" * self.loop.lacks_h2
        counted = gains.count(K != 0), gains.unit
        design = make_design(
            self.plant, K, self._certificates[key], self._history.steps, converged, message, counted
        )
        if gains.unit != "entries":
            labels = gains.tariff[0] if gains.tariff else gains.labels
            groups = make_links(labels, self.plant.order, False, 0, True, gains.second)
            design = replace(design, _groups=groups)
        if gains.tariff is not None:
            labels, prices = gains.tariff
            design = replace(
                design, _price=gains.price(K != 0), _prices=np.append(prices, 0)[labels]
            )
        return replace(design, _max_control=self.settings.max_control)

    def accepts(self, design: SparseDesign) -> bool:
        return design.certified and not (self.limit and design.control_ratio > self.limit.limit)

    def salvage(
        self, message: str, budget: float = np.inf, *, hurried: bool = True
    ) -> SparseDesign | None:
        """The sparsest point so far that can be certified, within the budget."""
        points = sorted(self._trail, key=self.search.size, reverse=True)[::-1]  # latest first
        limit = self.limit.limit if self.limit else np.inf
        points = [p for p in points if self.search.fits(p, budget) and not p.effort > limit]
        for point in points[: _SALVAGE_TRIES // (_DEARER if self.scenarios.are_many else 1)]:
            if self.accepts(design := self.design(point, message, converged=not hurried)):
                return design
        return None

    def start(self, search: Search, *, passing: bool = False) -> Point:
        """The best gain that uses every allowed entry; on a large plant, any if only `passing`."""
        gains, K_ref = self.gains, self.plant.K_ref
        point = search.objective.enter(gains.clip(K_ref), gains.allowed)
        if point is None:
            refuse_fixed_modes(self.loop, gains)
            for K in (K_ref, 0 * K_ref):
                point = point or stabilise(search, K, gains.allowed, swaps=False)
        for _ in range(_START_CHALLENGES if self.scenarios.can_grow else 1):
            if (point := point and self._answered(search, point)) and not (
                passing and self.is_large
            ):
                point = search.refit(
                    point, rounds=1 if self.is_large else _START_ROUNDS, tol=_START_TOL
                )
        if point is None:
            raise no_start(self.loop, gains)
        self.record(point)
        return point

    def _answered(self, search: Search, point: Point) -> Point | None:
        """The point after a thorough challenge, made stable again for as long as that fails."""
        for _ in range(_LAST_CHALLENGES):
            if judged := search.challenged(point, thorough=True):
                return judged
            if (mended := stabilise(search, point.K, point.active, swaps=True)) is None:
                return None
            point = mended
        return None

    def descend(self, search: Search, point: Point, budget: float) -> Point:
        """As near to the budget as the search can get."""
        if point.cost == 0 and self.gains.size(point.K != 0) <= budget:
            return replace(point, active=self._whole_groups(point))
        while True:
            *_, point = point, *search.path(point, budget)
            if search.fits(point, budget) or (freed := self._unstick(search, point)) is None:
                return point
            search.report(point := freed)

    def _whole_groups(self, point: Point) -> Array:
        return self.gains.entries_of([-1, *self.gains.groups_in(point.K != 0)])

    def _unstick(self, search: Search, point: Point) -> Point | None:
        """One group fewer, where every single removal breaks stability."""
        share = _SEVERAL_SHARE if search.objective.terms.loop.channels.count > 1 else 1
        point = search.improve(point, _UNSTICK_SHARE * share)
        if pruned := search.prune(point, 0):
            return pruned
        tries = max(round(_FORCED_REMOVALS * self.settings.effort * share), 1)
        for group in search.model(point)[0].ranked(on=True)[:tries]:
            if freed := self._forced(search, point, group, swaps=True, share=share):
                return freed
        return None

    @staticmethod
    def _forced(
        search: Search, point: Point, group: int, *, swaps: bool, share: float = 1
    ) -> Point | None:
        """Remove a group whose removal breaks stability, and restore that."""
        freed = stabilise(
            search, *search.model(point)[0].switched([group]).optimum(), swaps=swaps, share=share
        )
        return freed and search.refit(freed)

    def _restarted(self, best: Point, budget: float) -> Point:
        """Descend again from a denser point, each time without one of the best point's groups.

        Swaps cannot leave a basin that an early removal chose. Only a small plant can afford this.
        """
        objective, count = self.search.objective, self.search.size(best)
        budget = count if self.gains.prices is None else budget
        cheapness = min(1.0, _TINY_PLANT / len(self.loop.A)) ** _RESTART_DECAY / objective.dearness
        allowance = self.settings.effort * _RESTART_WORK * cheapness
        denser = [p for p in self._trail if self.search.size(p) > budget]
        if allowance < _LEAST_RESTART_WORK or not denser or self.search.is_exact(best):
            return best
        quiet, deadline = Search(objective, self.settings.effort), objective.work + allowance
        anchor = next(
            (p for p in denser[::-1] if quiet.size(p) > _ANCHOR_DENSITY * budget), denser[0]
        )
        untried = quiet.model(anchor)[0].ranked(on=True)
        while objective.work < deadline and best.cost > _NEAR_DENSE * denser[0].cost:
            in_use = set(self.gains.groups_in(best.active).tolist())
            if (group := next((g for g in untried if g in in_use), None)) is None:
                break
            untried.remove(group)
            point = quiet.without(anchor, group) or self._forced(quiet, anchor, group, swaps=False)
            if point and quiet.fits(point := self.descend(quiet, point, budget), budget):
                point = quiet.improve(point, _TRIAL_SHARE, budget)
                if point.cost < _BETTER_BASIN * best.cost:
                    self.record(best := quiet.improve(point, _WINNER_SHARE, budget))
        return best

    def polished(self, search: Search, point: Point) -> Point:
        """The last fit, brought within the limit on effort if it can be."""
        point = search.polish(point)
        for _ in range(_EFFORT_ROUNDS if self.limit else 0):
            if not (self.limit and self.limit.aim(point.effort)):
                break
            point = search.polish(search.objective.settled(point) or point)
        if self.limit:
            self.limit.reset()
        return point

    def hardened(self, search: Search, point: Point, budget: float) -> Point:
        """Polish a point, and again for as long as a worse scenario turns up."""
        for _ in range(_LAST_CHALLENGES):
            point = self.polished(search, point)
            if (judged := self._answered(search, point)) is None or judged is point:
                return point
            upset = judged.cost > _UPSET * point.cost
            point = search.improve(judged, _TRIAL_SHARE, budget) if upset else judged
        return self.polished(search, point)

    def best_within(self, point: Point, budget: float) -> Point:
        """Improve and polish a point within the budget."""
        search = self.search
        if self.scenarios.are_many:
            point = self._answered(search, point) or point
        point = self._restarted(search.improve(point, budget=budget), budget)
        point = self.hardened(search, point, budget)
        if self.scenarios.are_many and (rival := self._rival(budget, point.cost)):
            point = search.objective.settled(point, exact=True) or point
            if search.refit(rival).cost < _UPSET * point.cost:
                rival = self.hardened(search, search.improve(rival, _WINNER_SHARE, budget), budget)
                point = min(
                    rival,
                    search.objective.settled(point, exact=True) or rival,
                    key=lambda p: p.cost,
                )
        return point

    @cached_property
    def _plain(self) -> Designer:
        blocks = tuple(block for block in self.plant.blocks if not block.constant)
        return self.afresh(replace(self.plant, blocks=blocks, uncertain=None, links=None))

    def _rival(self, budget: float, to_beat: float) -> Point | None:
        """The design that ignores every scenario, if it holds in them all. It is not to win."""
        plain, point = self._plain, self._latest_plain
        if point is None or plain.search.fits(point, budget):
            point = plain.start(plain.search)
        if not plain.search.fits(point := plain.descend(plain.search, point, budget), budget):
            return None
        self._latest_plain = point
        rough = None if self.is_tiny else self.search.objective.enter(point.K, point.active)
        if rough and self.search.refit(rough).cost > _OUT_OF_REACH * to_beat:
            return None
        self._latest_plain = point = plain.best_within(point, budget)
        entered = self.search.objective.enter(point.K, point.active)
        return entered and self.search.challenged(entered, thorough=True)

    def finish(self, point: Point, budget: float) -> tuple[Point, SparseDesign]:
        """The best point within the budget, and its certified design."""
        self.record(point := self.best_within(point, budget))
        message = f"met the budget of {self._words(budget)}"
        design = self.design(point, message)
        for stretch in _STRETCHES if self.scenarios.deltas.channels.count else ():
            if design.certified:
                break
            self.scenarios.stretch = stretch
            if (safer := stabilise(self.search, point.K, point.active, swaps=True)) is None:
                break
            self.record(point := self.hardened(self.search, safer, budget))
            design = self.design(point, message)
        return point, self._accepted(design, budget)

    def begun(self, point: Point, budget: float) -> Pending:
        """As `finish`, where there are no scenarios, with the proof left to a helper."""
        self.record(point := self.best_within(point, budget))
        proof = Later(partial(self._proof, self._gain(point)))
        return Pending(point, budget, tuple(self._history.steps), proof)

    def finished(self, pending: Pending) -> SparseDesign:
        self._certificates = {self._gain(pending.point).tobytes(): pending.proof.result()}
        design = self.design(pending.point, f"met the budget of {self._words(pending.budget)}")
        return replace(self._accepted(design, pending.budget), history=pending.steps)

    def _accepted(self, design: SparseDesign, budget: float) -> SparseDesign:
        """The design, or else an earlier one within the budget."""
        if self.accepts(design):
            return design
        message = f"met the budget of {self._words(budget)}"
        if (earlier := self.salvage(message, budget, hurried=False)) is None:
            raise self.missed(budget, design)
        return earlier

    def _words(self, budget: float) -> str:
        return f"{budget:g} {self.gains.unit if self.gains.prices is None else 'in price'}"

    def missed(self, budget: float, last: SparseDesign | None = None) -> InfeasibleError:
        goal = f"{'nnz' if self.gains.prices is None else 'max_price'}={self._words(budget)}"
        if self.limit and last and last.certified:
            return InfeasibleError(
                f"found no gain with {goal} and max_control={self.limit.limit:g}; the least "
                f"control_ratio found is {last.control_ratio:.4g}. Raise either",
                last,
            )
        nearest = self.salvage("the sparsest certified gain that was found")
        found = "none with more either"
        if nearest is not None:
            found = f"the nearest has {self.gains.size(nearest.K != 0):g}"
        message = f"found no certified gain with {goal}; {found}. "
        return InfeasibleError(message + why_not(self.loop, self.gains, budget), nearest)
