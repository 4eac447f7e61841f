"""Designs for many budgets, each one starting from the one before it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from ..._numerics.support.errors import InfeasibleError
from ..._numerics.support.workers import Later
from ..._results.front import Tradeoff
from ..._results.history import Step
from ..fitting.case import Point
from ..patterns.exchange import grow
from .budget import accepted, best_within, certified, met, missed, pruned_to
from .run import Design, Run
from .start import start

_MOST_RISE = 1  # of the first goal's figure above the dense gain's, where an open front ends


class _Pending(NamedTuple):
    """A finished point, whose proof a worker may be running beside the search."""

    point: Point
    steps: tuple[Step, ...]
    proof: Later[Any]


class Front:
    """The `designs` of one run so far, by budget."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.designs: dict[float, Design] = {}
        self._pending: dict[float, _Pending] = {}

    def trace(self, budgets: list[float], *, open_ended: bool) -> None:
        """Work down through the budgets, and then back up wherever a sparser gain was better.

        An `open_ended` front stops in silence where the search does.
        """
        run, search = self.run, self.run.search
        points: dict[float, Point] = {}
        point = dense = start(run, search)
        for budget in budgets:
            point = pruned_to(search, point, budget)
            reached = budget if search.fits(point, budget) else search.size(point)
            try:
                if reached > budget and (not open_ended or reached in points):
                    raise missed(run, budget)
                point = points[reached] = self._finished(point, reached)
            except InfeasibleError:
                if open_ended and points:
                    break
                raise
            unit = 1 if run.problem.minimised[0].needs_reference else dense.figures[0]
            is_far = point.figures[0] > dense.figures[0] + _MOST_RISE * unit
            if open_ended and (reached > budget or is_far):
                break

        self.collect(strict=not open_ended)
        for small, large in pairwise(sorted(self.designs)):
            if points[small].cost < points[large].cost:
                grown = grow(search, points[small], large - search.size(points[small]))
                points[large] = best_within(run, grown or points[small], large)
                design = certified(run, points[large], large)
                self.designs[large] = min(self.designs[large], design, key=run.problem.cost_of)

    def _finished(self, point: Point, budget: float) -> Point:
        run = self.run
        point = best_within(run, point, budget)
        if run.has_scenarios or run.problem.constraints:  # a failed proof needs the search
            self.designs[budget] = certified(run, point, budget)
        else:
            proof = Later(partial(run.prove, run.problem.gain(point.K)))
            self._pending[budget] = _Pending(point, tuple(run.history.steps), proof)
        return point

    def collect(self, *, waiting: bool = True, strict: bool = True) -> None:
        """Take in the designs whose proofs were left to run beside the search."""
        if waiting:
            for each in reversed(self._pending.values()):
                each.proof.take_back()
        for budget in list(self._pending):
            point, steps, proof = self._pending.pop(budget)
            if not (waiting or proof.is_done):
                continue
            design = self.run.design(point, met(self.run, budget), proof.result())
            try:
                self.designs[budget] = replace(accepted(self.run, design, budget), history=steps)
            except InfeasibleError:
                if strict or (waiting and not self.designs):
                    self._pending.clear()
                    raise

    def result(self, budgets: list[float], *, converged: bool) -> Tradeoff:
        """A smaller budget's design also serves any larger budget whose own is worse."""
        cost, best = self.run.problem.cost_of, {}
        for budget, own in self.designs.items():
            sparser = (design for other, design in self.designs.items() if other < budget)
            best[budget] = replace(min([own, *sparser], key=cost), message=own.message)
        reached = tuple(budget for budget in budgets if budget in best)
        designs = tuple(best[budget] for budget in reached)
        return Tradeoff(designs, reached, tuple(map(cost, designs)), converged)
