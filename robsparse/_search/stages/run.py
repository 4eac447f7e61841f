"""Step 5: one run's record of the points that it passes, and their certified designs."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._analysis.cells.work import Work
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import Later
from ..._results.history import INTERRUPTED, STOPPED, History
from ..fitting.case import Point
from ..fitting.combination import Combination
from ..fitting.objective import Objective
from ..patterns.search import Search
from ..problem import Ending, Problem
from ..scenarios.pool import Scenarios

Design = Any  # whatever the problem makes: a SparseDesign or a TunedDesign


class Run:
    """The work on one problem. However it is cut short, it can certify the best point so far.

    Attributes
    ----------
    search : Search
        On the problem's own combination of goals.
    scenarios : list of Scenarios
        For each loop, those found so far, which all of the run's searches share.
    trail : list of Point
        Every point that was reported, in order.
    """

    def __init__(self, problem: Problem, history: History) -> None:
        self.problem, self.history = problem, history
        self.trail: list[Point] = []
        # A method would make a cycle with the searches, and keep the loops after the run.
        self.record = partial(_record, problem, history, self.trail)
        self._latest_proof: dict[bytes, Any] = {}
        if problem.is_large:  # a worker prepares for the certificate while the search runs
            Later(problem.prepare_proof)
        self.scenarios = [Scenarios(loop) for loop in problem.loops]
        self.search = self.search_for(problem.combination)

    @property
    def has_scenarios(self) -> bool:
        return self.search.objective.has_scenarios

    def search_for(self, combination: Combination, stretch: float = 1.0) -> Search:
        """With a `stretch`, on wider ranges than the user's."""
        problem = self.problem
        loops = []
        for loop, known in zip(problem.loops, self.scenarios, strict=True):
            scenarios = known
            if stretch != 1:
                scenarios = Scenarios(loop, stretch)
                scenarios.pool = list(known.pool)
            loops.append((loop, scenarios))
        objective = Objective(loops, combination, problem.parameters, is_large=problem.is_large)
        return Search(objective, problem.structure, problem.effort, self.record)

    def prove(self, K: Array, *, hurried: bool = False) -> Any:
        work = Work(self.problem.tol, 0 if hurried else max(self.problem.effort, 1))
        work.shown = self.history.proving
        work.shown(0)
        return self.problem.prove(K, work)

    def design(
        self, point: Point, message: str, proof: Any = None, *, hurried: bool = False
    ) -> Design:
        """A point with its proof, which may be a refusal. A run cut short is `hurried`."""
        problem, K = self.problem, self.problem.gain(point.K)
        proof = proof or self._latest_proof.get(K.tobytes())
        if proof is None:
            if problem.is_large:
                self.search.release_memory()
            proof = self.prove(K, hurried=hurried)
        self._latest_proof = {K.tobytes(): proof}
        return problem.design(point.K, K, proof, Ending(self.history.steps, not hurried, message))

    def nearest(self, point: Point, message: str) -> Design:
        """The design of a point that misses its limits, on whose cells no time is spent."""
        proof = self.prove(self.problem.gain(point.K), hurried=self.has_scenarios)
        return self.design(point, message, proof)

    def accepts(self, design: Design) -> bool:
        """Whether it is certified, and within the constraints."""
        constraints = self.problem.constraints
        return design.certified and not any(g.proved(design) > g.limit for g in constraints)

    def seems_within_constraints(self, point: Point) -> bool:
        """For a point of any of the run's searches, which differ only in what they minimise."""
        combination = self.search.objective.combination
        last = (*combination.constraints, *combination.surcharges)
        pairs = zip(last[::-1], point.figures[::-1], strict=False)
        return not any(figure > goal.limit for goal, figure in pairs)

    def sparsest_so_far(
        self, message: str, budget: float = np.inf, *, hurried: bool = True
    ) -> Design | None:
        """The sparsest point within the budget that can be certified; among equals, the latest."""
        points = [p for p in self.trail[::-1] if self.search.fits(p, budget)]
        points = [p for p in points if self.seems_within_constraints(p) and self._may_hold(p)]
        points.sort(key=self.search.size)
        for point in points[: 2 if self.has_scenarios else 8]:  # proofs by cells are slow
            design = self.design(point, message, hurried=hurried)
            if self.accepts(design):
                return design
        return None

    def _may_hold(self, point: Point) -> bool:
        pairs = zip(self.problem.minimised, point.figures, strict=False)
        return not any(figure > goal.limit for goal, figure in pairs)


def _record(problem: Problem, history: History, trail: list[Point], point: Point) -> None:
    trail.append(point)
    count = problem.counted.count(problem.parameters.pattern(point.active))
    history.record(problem.gain(point.K, to_prove=False), point.cost, count)


def stop_message(stop: BaseException) -> str:
    cause = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else STOPPED
    return f"{cause}; this is what it had certified so far"
