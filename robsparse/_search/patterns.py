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

_WORTHWHILE = 2e-4  # the least relative gain for which a pattern changes
_TRIES = 3  # how many single removals are refitted before the best is taken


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
        if len(self._expansions) > 3:
            del self._expansions[next(iter(self._expansions))]
        return found

    def _shortlist(self, promise: Array, active: Array) -> Array:
        gains = self.gains
        idle, room = gains.allowed & ~active, max(700, int(active.sum()))
        if idle.sum() <= room:
            return idle
        sizes = np.bincount(gains.labels[idle])
        order = np.argsort(-np.bincount(gains.labels[idle], np.nan_to_num(promise[idle])))
        order = order[sizes[order] > 0]
        return gains.entries_of(order[: max(4, int((np.cumsum(sizes[order]) <= room).sum()))])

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

    def refit(self, point: Point, rounds: int = 3, steps: int = 20, tol: float = 1e-4) -> Point:
        """Fit the pattern's entries, with a fresh model and fresh samples for each round."""
        best = point
        for _ in range(rounds):
            if (fitted := self._land(point, self.model(point)[0], steps, tol)) is None:
                break
            done = abs(fitted.cost - point.cost) <= max(10 * tol, 1e-3) * point.cost
            point, best = fitted, min(best, fitted, key=lambda p: p.cost)
            if done:
                break
        return best

    def polish(self, point: Point) -> Point:
        """The last fit, in which the H-infinity maximum sharpens and its samples accumulate."""
        objective = self.objective
        if not objective.blend.uses_hinf:
            return self.refit(point, steps=40, tol=1e-7)
        best = point = objective.settled(point, exact=True) or point
        omega, inverse = point.omega, self.model(point)[0].inverse()
        for sharpness in SHARPNESS * np.array([2, 8, 32, 128]):
            start = replace(point, omega=omega)
            fitted = objective.fit(start, inverse, steps=30, tol=1e-5, sharpness=sharpness)
            if fitted is None or (settled := objective.settled(fitted, exact=True)) is None:
                break
            omega = np.union1d(omega, settled.omega[:4])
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
            pruned = self._land(point, trial, 6, 3e-3)
            if pruned and pruned.cost <= 1.05 * point.cost + 3 * rise + self._negligible / 100:
                return pruned
            most = len(removed) // 3

        best, landed = None, 0
        changes = model.changes(on=True)
        for group in model.ranked(on=True)[:40]:
            # Stop once the model's forecast, even much discounted, cannot win.
            if best and (landed >= _TRIES or point.cost + changes[group] / 2 >= best.cost):
                break
            pruned = self._land(point, model.switched([group]), 10, 1e-3)
            landed += bool(best or pruned)
            if pruned and (best is None or pruned.cost < best.cost):
                best = pruned
        return best

    @property
    def _negligible(self) -> float:
        """The cost of a deviation of 3 %, below which pruning need not be careful."""
        blend = self.objective.blend
        return 0.1 if blend.limits else blend(1e-3, 3e-3)[0]

    @staticmethod
    def is_exact(point: Point) -> bool:
        """Whether the deviation is too small for any gain in it to matter."""
        return max(point.r2, point.rinf) < 1e-6

    def without(self, point: Point, group: int) -> Point | None:
        """The point with this very group removed."""
        return self._land(point, self.model(point)[0].switched([group]), 10, 1e-3)

    def path(self, point: Point, target: int, pace: float | None = None) -> Iterator[Point]:
        """Ever sparser points, down to `target` groups or until pruning is stuck.

        Each step removes at most the fraction `pace`; by default, less as the target nears.
        """
        while (count := self.count(point)) > target:
            fraction = pace or (0.5 if count > 4 * target + 20 else 0.25)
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
        return self._land(point, model, 10, 1e-3) if added else None

    def improve(self, point: Point, share: float = 1.0) -> Point:
        """Look for a better pattern of the same size, within a share of the effort."""
        objective = self.objective
        if self.is_exact(point) or not (self.gains.allowed & ~point.active).any():
            return point
        point = self.refit(point, rounds=1)
        # Evaluations are cheap on a small plant. Each real gain renews the search's patience.
        patience = self.effort * share * max(400 * min(1.0, 20 / self._states) ** 1.7, 15)
        deadline, end = objective.work + patience, objective.work + 4 * patience
        mark = point.cost
        tried: set[bytes] = {point.active.tobytes()}
        while objective.work < deadline:
            better = self._swap(point, tried, deadline) or self._detour(point, deadline)
            if better is None:
                break
            point = better
            if point.cost < 0.99 * mark:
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
            swapped = self._land(point, trial, 15, 3e-4, smoothed * (1 - _WORTHWHILE))
            if swapped and swapped.cost < point.cost * (1 - _WORTHWHILE):
                return swapped
        return None

    def _exchanges(self, model: Tableau, cost: float) -> Iterator[Tableau]:
        """A chain of swaps that the model favours, shorter chains, and then single swaps."""
        chain: list[int] = []
        trial = model.copy()
        while len(chain) < 100 and (best := trial.swaps(1)) and best[0][0] < -1e-5 * cost:
            chain += best[0][1:]
            trial.switch(chain[-2])
            trial.switch(chain[-1])
        length = len(chain) // 2
        while length > 1:
            yield model.switched(chain[: 2 * length])
            length //= 3
        for change, out, into in model.swaps(round(8 * self.effort) + 1):
            if change < 0.2 * cost:
                yield model.switched([out, into])

    def _detour(self, point: Point, deadline: float) -> Point | None:
        """Leave the budget by a few groups, in either direction, and come back."""
        count = self.count(point)
        for size in (1, -1, 3, -3, 8, -8):
            if self.objective.work + 15 * abs(size) ** 0.5 >= deadline:  # about what one costs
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
