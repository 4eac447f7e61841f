"""Step 5: one run's record of the points that it passes, and their certified designs."""

from __future__ import annotations

import numpy as np

from ..._analysis.cells.work import Work
from ..._analysis.certificate import Certificate
from ..._analysis.certify import certificate_of
from ..._models.controllers.state_scales import in_reference_scales
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import Later
from ..._results.design import SparseDesign, make_design
from ..._results.history import INTERRUPTED, STOPPED, History
from ..fitting.case import Point
from ..fitting.combination import Combination, WeightedSum
from ..fitting.objective import Objective
from ..patterns.search import Search
from ..problem import Problem
from ..scenarios.pool import Scenarios


class Run:
    """The work on one problem. However it is cut short, it can certify the best point so far.

    Attributes
    ----------
    search : Search
        On the problem's own combination of goals.
    scenarios : Scenarios
        Those found so far, which all of the run's searches share.
    trail : list of Point
        Every point that was reported, in order.
    """

    def __init__(self, problem: Problem, history: History) -> None:
        self.problem, self.history = problem, history
        self.trail: list[Point] = []
        self._latest_proof: dict[bytes, Certificate] = {}
        self._search_loop = problem.loop.for_search()
        if problem.is_large:  # a worker prepares for the certificate while the search runs
            Later(lambda: problem.loop.proved_reference)
        self.scenarios = Scenarios(self._search_loop)
        self.search = self.search_for(WeightedSum(problem.minimised, problem.constraints))

    def search_for(self, combination: Combination, stretch: float = 1.0) -> Search:
        """With a `stretch`, on wider ranges than the user's."""
        problem, scenarios = self.problem, self.scenarios
        if stretch != 1:
            scenarios = Scenarios(self._search_loop, stretch)
            scenarios.pool = list(self.scenarios.pool)
        objective = Objective(self._search_loop, combination, scenarios, is_large=problem.is_large)
        return Search(objective, problem.structure, problem.effort, self.record)

    def record(self, point: Point) -> None:
        self.trail.append(point)
        count = self.problem.structure.count(point.active)
        self.history.record(self._in_own_units(point.K), point.cost, count)

    def gain(self, point: Point) -> Array:
        """The gain to be proved, which leaves any hidden mode exactly as it is."""
        hidden_modes, K = self.problem.plant.hidden_modes, point.K
        return self._in_own_units(
            self.problem.structure.clip(hidden_modes.kept(K)) if hidden_modes else K
        )

    def _in_own_units(self, K: Array) -> Array:
        """With the controller's states scaled as in the first guess, unless that exposes a mode."""
        problem, hidden_modes = self.problem, self.problem.plant.hidden_modes
        scaled = in_reference_scales(K, problem.first_guess, problem.plant.order, problem.structure)
        return (
            K
            if scaled is not K and hidden_modes and not hidden_modes.are_kept_by(scaled)
            else scaled
        )

    def prove(self, K: Array, *, hurried: bool = False) -> Certificate:
        """Exactly as `certify` would."""
        work = Work(self.problem.tol, 0 if hurried else max(self.problem.effort, 1))
        work.shown = self.history.proving
        work.shown(0)
        return certificate_of(self.problem.loop, K, work)

    def design(
        self, point: Point, message: str, proof: Certificate | None = None, *, hurried: bool = False
    ) -> SparseDesign:
        """A point with its certificate, which may be a refusal. A run cut short is `hurried`."""
        problem, K = self.problem, self.gain(point)
        proof = proof or self._latest_proof.get(K.tobytes())
        if proof is None:
            if problem.is_large:
                self.search.release_memory()
            proof = self.prove(K, hurried=hurried)
        self._latest_proof = {K.tobytes(): proof}
        ending = self.history.steps, not hurried, message + problem.remark
        max_control = problem.limit_on("max_control")
        return make_design(problem.plant, K, proof, *ending, problem.structure, max_control)

    def accepts(self, design: SparseDesign) -> bool:
        """Whether it is certified, and within the constraints."""
        constraints = self.problem.constraints
        return design.certified and not any(g.proved(design) > g.limit for g in constraints)

    def seems_within_constraints(self, point: Point) -> bool:
        pairs = zip(self.problem.constraints[::-1], point.figures[::-1], strict=False)
        return not any(figure > goal.limit for goal, figure in pairs)

    def sparsest_so_far(
        self, message: str, budget: float = np.inf, *, hurried: bool = True
    ) -> SparseDesign | None:
        """The sparsest point within the budget that can be certified; among equals, the latest."""
        points = [p for p in self.trail[::-1] if self.search.fits(p, budget)]
        points = sorted(filter(self.seems_within_constraints, points), key=self.search.size)
        for point in points[: 2 if self.scenarios.are_many else 8]:  # proofs by cells are slow
            design = self.design(point, message, hurried=hurried)
            if self.accepts(design):
                return design
        return None


def stop_message(stop: BaseException) -> str:
    cause = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else STOPPED
    return f"{cause}; this is what it had certified so far"
