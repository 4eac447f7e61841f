"""The search over patterns: pruning, regrowing and swaps.

The quadratic model proposes each move. The true cost, after a refit, decides it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.descent import Value, blocked
from .challenge import challenge
from .curvature import Curvature
from .objective import SHARPNESS, Objective, Point, pooled
from .quadratic_model import Tableau
from .saliency import Saliency

# Fits, as (steps, tolerance). Looser ones misjudge a pattern; tighter ones leave work for fewer.
_BATCH_FIT = (6, 3e-3)
_LEAN_FIT = (3, 3e-3)  # for a batch on a large plant
_SINGLE_FIT = (10, 1e-3)
_SWAP_FIT = (15, 3e-4)
_REFIT_ROUNDS, _REFIT_STEPS, _REFIT_TOL = 3, 20, 1e-4
# A round that gains less than this, or than so many tolerances, is the last; lower chases noise.
_SETTLED = 1e-3
_SETTLED_TOLS = 10

# The polish. Looser leaves cost on the table; tighter only takes longer.
_SMOOTH_POLISH_STEPS, _SMOOTH_POLISH_TOL = 40, 1e-7
_SHARP_POLISH_STEPS, _SHARP_POLISH_TOL = 30, 1e-5
_SHARPENING = [2, 8, 32, 128]  # bigger jumps stall at kinks; a lower end blurs the peak
_LEAN_POLISH = [4, 32], 10  # the stages, and the steps of each, on a large plant
# There a stage is repeated, so often in all, while it moves the cost by this share. Less of the
# first, or more of the second, leaves a gain that started far off unfinished.
_LEAN_REPEATS, _ADRIFT = 8, 0.03
_NEW_SAMPLES = 4  # per stage; with fewer, old peaks return, and more slow each evaluation

# The model.
_KEPT_EXPANSIONS = 3  # fewer are recomputed; each one holds O(n^2) memory
_MODELS_DEAR = 64  # states, from which nearby points share a model
_MANY_GROUPS = 64  # and groups; among fewer, each move changes the model too much
_NEARBY = 0.25  # in cost and in gain; further misleads the moves, and nearer builds more models
_SHORTLIST_ENTRIES = 700  # idle ones; fewer miss good additions, and more cost their cube
_SALIENT = 3  # times the pattern's size, of the dense gain's chief groups; the same holds
_SHORTLIST_GROUPS = 4  # the least, however large they are; fewer leave swaps no choice

# Pruning. A batch may cost _DRIFT * cost + _OVERRUN * forecast + negligible / _NEGLIGIBLE_PARTS.
# More tolerance drops entries that were needed; less falls back on slow single removals.
_DRIFT = 1.05
_OVERRUN = 3
_NEGLIGIBLE_PARTS = 100
_BACK_OFF = 3  # divides a failed batch or chain; less fails again, and more wastes the model
# Single removals. Fewer miss the best, or the only stable one; each takes a fit.
_TRIES = 3  # refitted before the best is taken
_CANDIDATES = 40  # tried in all
_DISCOUNT = 2  # on a candidate's forecast
# What pruning may spend freely. Larger removes blindly; smaller crawls away from a dense gain.
_NEGLIGIBLE_BOUNDS = (1e-3, 3e-3)  # r2^2 and rinf
_NEGLIGIBLE_OF_LIMIT = 0.1
_ROUNDING = 1e-12  # of a sum of prices
_EXACT = 1e-6  # larger forgoes real improvements; smaller searches in round-off
# The share that a step removes, while far from the target and near it. Faster outruns the model;
# slower takes more fits. Far is above _FAR_FACTOR * target + _FAR_GROUPS.
_FAR_PACE, _NEAR_PACE = 0.5, 0.25
_FAR_FACTOR, _FAR_GROUPS = 4, 20
# On a large plant. The share of a negligible cost that may be shed with no model; more sheds what
# the model would keep, and less leaves the model many entries.
_SHED_SHARES = (0.3, 0.03)
# There a failed batch also damps the model, which has trusted other entries to move too far. Less
# damping leaves slow single removals; more hides how entries compensate.
_DAMPINGS = (1e-4, 1e-3, 1e-2)
_FAR_RISE = 7  # there too, a far batch's forecast over the cost; more outruns the model

_SETBACKS = 6  # new scenarios that undo a removal, before pruning counts as stuck

# Patience, in evaluations. More finds slightly better patterns, and takes longer in proportion.
_PATIENCE = 400  # on a plant of up to _SMALL_PLANT states
_SMALL_PLANT = 20
_PATIENCE_DECAY = 1.7  # with size; less makes large plants slow, and more leaves them unsearched
_LEAST_PATIENCE = 15  # less would not finish one swap
_REAL_GAIN = 0.99  # the cost ratio that renews it; nearer to 1, crumbs prolong the search
_MOST_PATIENCES = 4  # fewer cut off a search that is still gaining

# Exchanges. Wider limits spend the patience on long shots; narrower ones stop at a worse pattern.
_WORTHWHILE = 2e-4  # the least relative gain for which a pattern changes
_LONGEST_CHAIN = 100  # switches
_LEAST_LINK = 1e-5  # the relative gain forecast for each swap in a chain
_SINGLE_SWAPS = 8  # per unit of effort
_WORST_FORECAST = 0.2  # the relative rise at which a single swap is still tried
# Where models are dear and each group carries less of the cost than this, forecasts are trusted,
# and no long shot or detour is tried. More forgoes better patterns.
_FINE_GRAIN = 5e-5
_DETOURS = (1, -1, 3, -3, 8, -8)  # groups away from the budget
_DETOUR_WORK = 15  # about what one of size 1 costs; less overruns the deadline


class Search:
    def __init__(
        self, objective: Objective, effort: float, report: Callable[[Point], None] | None = None
    ) -> None:
        self.objective, self.gains, self.effort = objective, objective.gains, effort
        self.report = report or (lambda point: None)
        self._states = len(objective.loop.A)
        self._expansions: dict[Point, tuple[Value, Curvature]] = {}
        self._curved: tuple[Point, Curvature] | None = None
        self._saliency: Saliency | None = None
        self._damping = 0.0
        self._landed: tuple[Point, Callable[[Array], Array]] | None = None

    def forget(self) -> None:
        """Free the memory of the models and evaluations that were kept."""
        self._expansions, self._curved, self._landed = {}, None, None
        self.objective.forget()

    def size(self, point: Point) -> float:
        return self.gains.size(point.active)

    def fits(self, point: Point, budget: float) -> bool:
        return self.size(point) <= budget * (1 + _ROUNDING)

    def model(self, point: Point, *, wider: bool = False) -> tuple[Tableau, float]:
        """The model at a point, and the smoothed cost there.

        With `wider` it includes the groups that are most likely worth adding.
        """
        gains, K = self.gains, point.K
        value, curvature = self._expansion(point)
        self.objective.work += 2
        g, support = np.zeros(K.shape), point.active
        if wider:
            g = value.gradient()[: K.size].reshape(K.shape)
            g = np.where(blocked(K, -g, gains.low, gains.high), 0, g)
            support = support | self._shortlist(g**2 / abs(curvature.diagonal()), point.active)
            if self._saliency:  # an entry has no slope while a worse one stands in for it
                support |= self._saliency.within(_SALIENT * self.size(point)).active
        model = Tableau(curvature, gains, K, g, point.active, support, self._states, self._damping)
        return model, value.f

    def _expansion(self, point: Point) -> tuple[Value, Curvature]:
        """The cost and its curvature at a point. Trials keep returning to the same few points."""
        if (found := self._expansions.pop(point, None)) is None:
            known = (
                self._curved[1] if self._curved and self._is_near(point, self._curved[0]) else None
            )
            found = self.objective.expansion(point, known)
            self._curved = self._curved if known else (point, found[1])
        self._expansions[point] = found
        if len(self._expansions) > (1 if self.objective.lean else _KEPT_EXPANSIONS):
            del self._expansions[next(iter(self._expansions))]
        return found

    def _is_near(self, point: Point, other: Point) -> bool:
        """Whether one model serves both, on a plant where a model costs many evaluations."""
        if self._states < _MODELS_DEAR or self.objective.scenarios.are_many or self.objective.limit:
            return False
        if self.gains.count(point.active) < _MANY_GROUPS:
            return False
        alike = abs(point.cost - other.cost) < _NEARBY * max(other.cost, self._negligible)
        return alike and bool(np.linalg.norm(point.K - other.K) < _NEARBY * np.linalg.norm(other.K))

    def _inverse(self, point: Point) -> Callable[[Array], Array]:
        """A preconditioner for the point's pattern."""
        landed, inverse = self._landed or (None, None)
        if (
            landed
            and inverse
            and (landed.active == point.active).all()
            and self._is_near(point, landed)
        ):
            return inverse
        return self.model(point)[0].inverse()

    def _shortlist(self, promise: Array, active: Array) -> Array:
        gains = self.gains
        idle, room = gains.allowed & ~active, max(_SHORTLIST_ENTRIES, int(active.sum()))
        if idle.sum() <= room:
            return idle
        sizes = np.bincount(gains.labels[idle])
        order = np.argsort(-np.bincount(gains.labels[idle], np.nan_to_num(promise[idle])))
        order = order[sizes[order] > 0]
        fitting = int((np.cumsum(sizes[order]) <= room).sum())
        return gains.entries_of(
            [*order[: max(_SHORTLIST_GROUPS, fitting)], *gains.groups_in(active)]
        )

    def _land(
        self, point: Point, model: Tableau, steps: int, tol: float, to_beat: float = np.inf
    ) -> Point | None:
        """Fit from the model's optimum; None if that fails, or does not beat `to_beat`."""
        K, active = model.optimum()
        if not (point.active & ~active).any():  # nothing left the pattern, so K is a safe start
            K = point.K
        start = replace(point, K=K, active=active)
        start, inverse = (
            replace(start, watched=self.objective.rewatched(start, point.K)),
            model.inverse(),
        )
        fitted = self.objective.fit(start, inverse, steps=steps, tol=tol, to_beat=to_beat)
        if fitted is None or fitted.cost >= to_beat:
            return None
        if settled := self.objective.settled(fitted):
            self._landed = settled, inverse
        return settled

    def refit(
        self,
        point: Point,
        rounds: int = _REFIT_ROUNDS,
        steps: int = _REFIT_STEPS,
        tol: float = _REFIT_TOL,
    ) -> Point:
        """Fit the pattern's entries, with a fresh model and fresh samples for each round."""
        best = point
        for _ in range(rounds):
            fitted = self.objective.fit(point, self._inverse(point), steps=steps, tol=tol)
            if (fitted := fitted and self.objective.settled(fitted)) is None:
                break
            done = abs(fitted.cost - point.cost) <= max(_SETTLED_TOLS * tol, _SETTLED) * point.cost
            point, best = fitted, min(best, fitted, key=lambda p: p.cost)
            if done:
                break
        return best

    def polish(self, point: Point) -> Point:
        """The last fit, in which each maximum sharpens and its samples accumulate."""
        objective = self.objective
        if not (objective.blend.uses_hinf or objective.scenarios.are_many):
            return self.refit(point, steps=_SMOOTH_POLISH_STEPS, tol=_SMOOTH_POLISH_TOL)
        best = point = objective.settled(point, exact=True) or point
        watched, inverse = point.watched, self._inverse(point)
        stages, steps = _LEAN_POLISH if objective.lean else (_SHARPENING, _SHARP_POLISH_STEPS)
        queue, repeats = list(stages), _LEAN_REPEATS * objective.lean
        while queue:
            sharpness = SHARPNESS * queue[0]
            start = replace(point, watched=watched)
            fitted = objective.fit(
                start,
                inverse,
                steps=steps,
                tol=_SHARP_POLISH_TOL,
                sharpness=sharpness,
            )
            if fitted is None or (settled := objective.settled(fitted, exact=True)) is None:
                break
            watched = pooled(watched, settled.watched, _NEW_SAMPLES)
            if repeats and np.ptp([point.cost, fitted.cost, settled.cost]) > _ADRIFT * point.cost:
                repeats -= 1
            else:
                del queue[0]
            point, best = settled, min(best, settled, key=lambda p: p.cost)
        return best

    def prune(
        self, point: Point, most: float, needed: float = np.inf, *, far: bool = False
    ) -> Point | None:
        """Remove one group, or several up to a size of `most`; None if every removal fails.

        A group's price counts only as far as it is `needed`.
        """
        model, _ = self.model(point)
        limit = max(point.cost, self._negligible) * (
            _FAR_RISE if far and self.objective.lean else 1
        )
        while most > self.gains.least_step:
            trial = model.copy()
            removed, rise = trial.greedy(most, on=True, limit=limit)
            if len(removed) < 2:
                break
            pruned = self._land(point, trial, *(_LEAN_FIT if self.objective.lean else _BATCH_FIT))
            if pruned and pruned.cost <= self._allowed(point, rise):
                return pruned
            most = model.prices[removed].mean() * (len(removed) // _BACK_OFF)
            if self.objective.lean and self._damping < _DAMPINGS[-1]:
                self._damping = next(more for more in _DAMPINGS if more > self._damping)
                model, _ = self.model(point)

        best, least, landed = None, np.inf, 0
        changes, worth = model.changes(on=True), np.minimum(model.prices, needed)
        for group in model.ranked(on=True, useful=needed)[:_CANDIDATES]:
            # Stop once the model's forecast, even much discounted, cannot win.
            if best and (landed >= _TRIES or changes[group] / worth[group] / _DISCOUNT >= least):
                break
            pruned = self._land(point, model.switched([group]), *_SINGLE_FIT)
            landed += bool(best or pruned)
            if pruned and (rate := (pruned.cost - point.cost) / worth[group]) < least:
                best, least = pruned, rate
        return best

    def _allowed(self, point: Point, rise: float) -> float:
        return _DRIFT * point.cost + _OVERRUN * rise + self._negligible / _NEGLIGIBLE_PARTS

    def _shed(self, point: Point, most: float) -> Point | None:
        """Without the many groups that hardly matter, even if no other entry makes up for them."""
        self._saliency = ranked = Saliency(point, self._expansion(point)[1].diagonal(), self.gains)
        for share in _SHED_SHARES:
            count = int(((ranked.saved <= most) & (ranked.lost <= share * self._negligible)).sum())
            if not count or ranked.saved[count - 1] < _FAR_PACE * self.size(point):
                break
            shed = self.objective.fit(ranked.without(count), np.zeros_like, steps=0, tol=0)
            shed = shed and self.objective.settled(shed)
            if shed and shed.cost <= self._allowed(point, ranked.lost[count - 1]):
                return shed
        return None

    @property
    def _negligible(self) -> float:
        """The cost of a deviation of 3 %, below which pruning need not be careful."""
        blend = self.objective.blend
        return _NEGLIGIBLE_OF_LIMIT if blend.limits else blend(*_NEGLIGIBLE_BOUNDS)[0]

    @staticmethod
    def is_exact(point: Point) -> bool:
        """Whether the deviation is too small for any gain in it to matter."""
        return max(point.r2, point.rinf) < _EXACT

    def without(self, point: Point, group: int) -> Point | None:
        """The point with this very group removed."""
        return self._land(point, self.model(point)[0].switched([group]), *_SINGLE_FIT)

    def challenged(self, point: Point, *, thorough: bool = False) -> Point | None:
        """The point, judged again if a worse scenario turns up; None if it fails there."""
        grew = challenge(self.objective, point, thorough=thorough)
        if not (grew or (thorough and self.objective.scenarios.links)):
            return point
        judged = self.objective.settled(point, exact=thorough)
        return (
            point if judged and not grew and judged.cost <= point.cost * (1 + _SETTLED) else judged
        )

    def path(self, point: Point, target: float, pace: float | None = None) -> Iterator[Point]:
        """Ever sparser points, down to the size `target` or until pruning is stuck.

        Each step removes at most the fraction `pace`; by default, less as the target nears.
        """
        setbacks, sheds = 0, self.objective.lean and pace is None
        while not self.fits(point, target) and setbacks < _SETBACKS:
            size = self.size(point)
            mean = size / len(self.gains.groups_in(point.active))
            near = _FAR_FACTOR * target + _FAR_GROUPS * mean
            fraction = pace or (_FAR_PACE if size > near else _NEAR_PACE)
            pruned = self._shed(point, size - near) if sheds and size > 2 * near else None
            gap = size - target
            pruned = pruned or self.prune(point, min(fraction * size, gap), gap, far=size > near)
            if pruned is None:
                return
            sheds = False
            if (judged := self.challenged(pruned)) is None:
                if (earlier := self.objective.settled(point)) is None:
                    return
                point, setbacks = earlier, setbacks + 1
                continue
            point = judged if judged is pruned else self.refit(judged, rounds=1)
            self.report(point)
            yield point

    def grow(self, point: Point, amount: float) -> Point | None:
        """Add groups, up to this size."""
        if amount < self.gains.least_step * (1 - _ROUNDING):
            return None
        model, _ = self.model(point, wider=True)
        added, _ = model.greedy(amount, on=False)
        grew = added and (model.optimum()[1] != point.active).any()
        return self._land(point, model, *_SINGLE_FIT) if grew else None

    def filled(self, point: Point, budget: float) -> Point:
        """With cheap groups in the room that a dear one has left."""
        grown = self.gains.prices is not None and self.grow(point, budget - self.size(point))
        return grown if grown and grown.cost < point.cost else point

    def improve(self, point: Point, share: float = 1.0, budget: float = 0.0) -> Point:
        """Look for a better pattern of this size or within `budget`, with a share of the effort."""
        objective = self.objective
        if self.is_exact(point) or not (self.gains.allowed & ~point.active).any():
            return point
        budget = max(budget, self.size(point))
        steps = _LEAN_FIT[0] if objective.lean else _REFIT_STEPS
        point = self.filled(self.refit(point, rounds=1, steps=steps), budget)
        # Evaluations are cheap on a small plant. Each real gain renews the search's patience.
        cheapness = min(1.0, _SMALL_PLANT / self._states) ** _PATIENCE_DECAY
        patience = self.effort * share * max(_PATIENCE * cheapness, _LEAST_PATIENCE)
        deadline, end = objective.work + patience, objective.work + _MOST_PATIENCES * patience
        mark = point.cost
        tried: set[bytes] = {point.active.tobytes()}
        while objective.work < deadline:
            better = self._swap(point, budget, tried, deadline) or self._detour(
                point, budget, deadline
            )
            if better is None:
                break
            point = better
            if point.cost < _REAL_GAIN * mark:
                deadline, mark = min(objective.work + patience, end), point.cost
            self.report(point)
        return point

    def _trusts(self, point: Point) -> bool:
        is_dear = self._states >= _MODELS_DEAR * max(self.effort, 1)
        is_fine = point.cost < _FINE_GRAIN * self.gains.count(point.active)
        return self.objective.lean or (is_dear and is_fine)

    def _swap(
        self, point: Point, budget: float, tried: set[bytes], deadline: float
    ) -> Point | None:
        """The first exchange that pays."""
        model, smoothed = self.model(point, wider=True)
        worst = point.cost * (-_WORTHWHILE if self._trusts(point) else _WORST_FORECAST)
        for trial in self._exchanges(model, point.cost, budget - self.size(point), worst):
            if self.objective.work >= deadline:
                break
            if (pattern := trial.optimum()[1].tobytes()) in tried:
                continue
            tried.add(pattern)
            swapped = self._land(point, trial, *_SWAP_FIT, smoothed * (1 - _WORTHWHILE))
            if swapped and swapped.cost < point.cost * (1 - _WORTHWHILE):
                return swapped
        return None

    def _exchanges(
        self, model: Tableau, cost: float, slack: float, worst: float
    ) -> Iterator[Tableau]:
        """A chain of swaps that the model favours, shorter chains, and then single swaps."""
        singles = round(_SINGLE_SWAPS * self.effort) + 1
        if self.gains.prices is not None:
            trades = model.trades(singles, slack)
            yield from (trial for change, trial in trades if change < worst)
            return
        chain: list[int] = []
        trial = model.copy()
        while (
            len(chain) < max(_LONGEST_CHAIN, self._states * self.objective.lean)
            and (best := trial.swaps(1))
            and best[0][0] < -_LEAST_LINK * cost
        ):
            chain += best[0][1:]
            trial.switch(chain[-2])
            trial.switch(chain[-1])
        length = len(chain) // 2
        while length > 1:
            yield model.switched(chain[: 2 * length])
            length //= _BACK_OFF
        for change, out, into in model.swaps(singles):
            if change < worst:
                yield model.switched([out, into])

    def _detour(self, point: Point, budget: float, deadline: float) -> Point | None:
        """Leave the budget by a few groups, in either direction, and come back."""
        size, gains = self.size(point), self.gains
        step = 1 if gains.prices is None else gains.prices[gains.groups_in(gains.allowed)].mean()
        home = size if gains.prices is None else budget
        for groups in () if self._trusts(point) else _DETOURS:
            if self.objective.work + _DETOUR_WORK * abs(groups) ** 0.5 >= deadline:
                break
            trial: Point | None = point
            for target in (size + groups * step, home):
                trial = trial and self._resized(trial, max(target, 0))
            if trial and (trial.active != point.active).any():
                trial = self.refit(trial, rounds=1)
                if trial.cost < point.cost * (1 - _WORTHWHILE):
                    return trial
        return None

    def _resized(self, point: Point, target: float) -> Point | None:
        moved: Point | None = point
        while moved and not self.fits(moved, target):
            gap = self.size(moved) - target
            moved = self.prune(moved, gap / 2, gap)
        if self.gains.prices is not None:
            return moved and self.filled(moved, target)
        while moved and (gap := target - self.size(moved)):
            moved = self.grow(moved, max(gap // 2, 1))
        return moved
