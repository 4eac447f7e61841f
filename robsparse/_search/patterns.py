"""The search over patterns: pruning, regrowing and swaps.

The quadratic model proposes each move. The true cost, after a refit, decides it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.descent import Value, blocked
from .curvature import Curvature
from .objective import SHARPNESS, Objective, Point
from .quadratic_model import Tableau

# Fits, as (steps, tolerance). Looser ones misjudge a pattern; tighter ones leave work for fewer.
_BATCH_FIT = (6, 3e-3)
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
_NEW_SAMPLES = 4  # per stage; with fewer, old peaks return, and more slow each evaluation

# The model.
_KEPT_EXPANSIONS = 3  # fewer are recomputed; each one holds O(n^2) memory
_SHORTLIST_ENTRIES = 700  # idle ones; fewer miss good additions, and more cost their cube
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
_EXACT = 1e-6  # larger forgoes real improvements; smaller searches in round-off
# The share that a step removes, while far from the target and near it. Faster outruns the model;
# slower takes more fits. Far is above _FAR_FACTOR * target + _FAR_GROUPS.
_FAR_PACE, _NEAR_PACE = 0.5, 0.25
_FAR_FACTOR, _FAR_GROUPS = 4, 20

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

    def count(self, point: Point) -> int:
        return self.gains.count(point.active)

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
        return Tableau(curvature, gains, K, g, point.active, support, self._states), value.f

    def _expansion(self, point: Point) -> tuple[Value, Curvature]:
        """The cost and its curvature at a point. Trials keep returning to the same few points."""
        found = self._expansions.pop(point, None) or self.objective.expansion(point)
        self._expansions[point] = found
        if len(self._expansions) > _KEPT_EXPANSIONS:
            del self._expansions[next(iter(self._expansions))]
        return found

    def _shortlist(self, promise: Array, active: Array) -> Array:
        gains = self.gains
        idle, room = gains.allowed & ~active, max(_SHORTLIST_ENTRIES, int(active.sum()))
        if idle.sum() <= room:
            return idle
        sizes = np.bincount(gains.labels[idle])
        order = np.argsort(-np.bincount(gains.labels[idle], np.nan_to_num(promise[idle])))
        order = order[sizes[order] > 0]
        fitting = int((np.cumsum(sizes[order]) <= room).sum())
        return gains.entries_of(order[: max(_SHORTLIST_GROUPS, fitting)])

    def _land(
        self, point: Point, model: Tableau, steps: int, tol: float, to_beat: float = np.inf
    ) -> Point | None:
        """Fit from the model's optimum; None if that fails, or does not beat `to_beat`."""
        K, active = model.optimum()
        if not (point.active & ~active).any():  # nothing left the pattern, so K is a safe start
            K = point.K
        fitted = self.objective.fit(
            replace(point, K=K, active=active),
            model.inverse(),
            steps=steps,
            tol=tol,
            to_beat=to_beat,
        )
        if fitted is None or fitted.cost >= to_beat:
            return None
        return self.objective.settled(fitted)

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
            if (fitted := self._land(point, self.model(point)[0], steps, tol)) is None:
                break
            done = abs(fitted.cost - point.cost) <= max(_SETTLED_TOLS * tol, _SETTLED) * point.cost
            point, best = fitted, min(best, fitted, key=lambda p: p.cost)
            if done:
                break
        return best

    def polish(self, point: Point) -> Point:
        """The last fit, in which the H-infinity maximum sharpens and its samples accumulate."""
        objective = self.objective
        if not objective.blend.uses_hinf:
            return self.refit(point, steps=_SMOOTH_POLISH_STEPS, tol=_SMOOTH_POLISH_TOL)
        best = point = objective.settled(point, exact=True) or point
        omega, inverse = point.omega, self.model(point)[0].inverse()
        for sharpness in SHARPNESS * np.array(_SHARPENING):
            start = replace(point, omega=omega)
            fitted = objective.fit(
                start,
                inverse,
                steps=_SHARP_POLISH_STEPS,
                tol=_SHARP_POLISH_TOL,
                sharpness=sharpness,
            )
            if fitted is None or (settled := objective.settled(fitted, exact=True)) is None:
                break
            omega = np.union1d(omega, settled.omega[:_NEW_SAMPLES])
            point, best = settled, min(best, settled, key=lambda p: p.cost)
        return best

    def prune(self, point: Point, most: int) -> Point | None:
        """Remove between one and `most` groups; None if no removal keeps the lemmas holding."""
        model, _ = self.model(point)
        while most > 1:
            trial = model.copy()
            removed, rise = trial.greedy(most, on=True, limit=max(point.cost, self._negligible))
            if len(removed) < 2:
                break
            pruned = self._land(point, trial, *_BATCH_FIT)
            allowed = _DRIFT * point.cost + _OVERRUN * rise + self._negligible / _NEGLIGIBLE_PARTS
            if pruned and pruned.cost <= allowed:
                return pruned
            most = len(removed) // _BACK_OFF

        best, landed = None, 0
        changes = model.changes(on=True)
        for group in model.ranked(on=True)[:_CANDIDATES]:
            # Stop once the model's forecast, even much discounted, cannot win.
            if best and (landed >= _TRIES or point.cost + changes[group] / _DISCOUNT >= best.cost):
                break
            pruned = self._land(point, model.switched([group]), *_SINGLE_FIT)
            landed += bool(best or pruned)
            if pruned and (best is None or pruned.cost < best.cost):
                best = pruned
        return best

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

    def path(self, point: Point, target: int, pace: float | None = None) -> Iterator[Point]:
        """Ever sparser points, down to `target` groups or until pruning is stuck.

        Each step removes at most the fraction `pace`; by default, less as the target nears.
        """
        while (count := self.count(point)) > target:
            far = count > _FAR_FACTOR * target + _FAR_GROUPS
            fraction = pace or (_FAR_PACE if far else _NEAR_PACE)
            pruned = self.prune(point, min(max(int(fraction * count), 1), count - target))
            if pruned is None:
                return
            point = pruned
            self.report(point)
            yield point

    def grow(self, point: Point, count: int) -> Point | None:
        """Add up to `count` groups."""
        model, _ = self.model(point, wider=True)
        added, _ = model.greedy(count, on=False)
        return self._land(point, model, *_SINGLE_FIT) if added else None

    def improve(self, point: Point, share: float = 1.0) -> Point:
        """Look for a better pattern of the same size, within a share of the effort."""
        objective = self.objective
        if self.is_exact(point) or not (self.gains.allowed & ~point.active).any():
            return point
        point = self.refit(point, rounds=1)
        # Evaluations are cheap on a small plant. Each real gain renews the search's patience.
        cheapness = min(1.0, _SMALL_PLANT / self._states) ** _PATIENCE_DECAY
        patience = self.effort * share * max(_PATIENCE * cheapness, _LEAST_PATIENCE)
        deadline, end = objective.work + patience, objective.work + _MOST_PATIENCES * patience
        mark = point.cost
        tried: set[bytes] = {point.active.tobytes()}
        while objective.work < deadline:
            better = self._swap(point, tried, deadline) or self._detour(point, deadline)
            if better is None:
                break
            point = better
            if point.cost < _REAL_GAIN * mark:
                deadline, mark = min(objective.work + patience, end), point.cost
            self.report(point)
        return point

    def _swap(self, point: Point, tried: set[bytes], deadline: float) -> Point | None:
        """The first exchange that pays."""
        model, smoothed = self.model(point, wider=True)
        for trial in self._exchanges(model, point.cost):
            if self.objective.work >= deadline:
                break
            if (pattern := trial.optimum()[1].tobytes()) in tried:
                continue
            tried.add(pattern)
            swapped = self._land(point, trial, *_SWAP_FIT, smoothed * (1 - _WORTHWHILE))
            if swapped and swapped.cost < point.cost * (1 - _WORTHWHILE):
                return swapped
        return None

    def _exchanges(self, model: Tableau, cost: float) -> Iterator[Tableau]:
        """A chain of swaps that the model favours, shorter chains, and then single swaps."""
        chain: list[int] = []
        trial = model.copy()
        while (
            len(chain) < _LONGEST_CHAIN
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
        for change, out, into in model.swaps(round(_SINGLE_SWAPS * self.effort) + 1):
            if change < _WORST_FORECAST * cost:
                yield model.switched([out, into])

    def _detour(self, point: Point, deadline: float) -> Point | None:
        """Leave the budget by a few groups, in either direction, and come back."""
        count = self.count(point)
        for size in _DETOURS:
            if self.objective.work + _DETOUR_WORK * abs(size) ** 0.5 >= deadline:
                break
            trial: Point | None = point
            for target in (count + size, count):
                trial = trial and self._resized(trial, max(target, 0))
            if trial and self.count(trial) == count and (trial.active != point.active).any():
                trial = self.refit(trial, rounds=1)
                if trial.cost < point.cost * (1 - _WORTHWHILE):
                    return trial
        return None

    def _resized(self, point: Point, target: int) -> Point | None:
        moved: Point | None = point
        while moved and (gap := target - self.count(moved)):
            half = max(abs(gap) // 2, 1)
            moved = self.grow(moved, half) if gap > 0 else self.prune(moved, half)
        return moved
