"""The terms of the cost for one gain in one scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._analysis.nominal import h2_square
from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.scaling import typical_rate
from .._numerics.state_space import with_gain
from .._numerics.time_domain import abscissa
from .._numerics.workers import together
from .closed_loop import Closed, Opening
from .curvature import Term
from .h2_cost import H2Cost, H2Value
from .hidden_modes import exposed
from .hinf_cost import HinfCost, HinfValue
from .multiplier_edge import Multipliers, Wall
from .scenarios import Scenario, Scenarios

Meanwhile = Callable[[Closed, list[Multipliers]], object]
_CERTAIN = Multipliers(np.zeros(0), np.zeros(0), lambda in_theta: (0.0, in_theta))


@dataclass(frozen=True, eq=False)
class Case:
    """The part of an evaluation that does not depend on the frequency samples."""

    scenario: Scenario
    closed: Closed
    multipliers: list[Multipliers]  # one for each lemma in the cost
    h2: H2Value
    square: float  # r2 squared

    def slopes(self, term: H2Value | HinfValue, lemma: int, factor: float) -> tuple[Array, Array]:
        """A term's gradients in the lifted gain and in its lemma's variables."""
        direct, in_theta = term.gradient()
        indirect, in_variables = self.multipliers[lemma].pull_back(factor * in_theta)
        return factor * direct + indirect, in_variables


class Evaluator:
    def __init__(self, loop: Loop, scenarios: Scenarios, uses_hinf: bool, lean: bool) -> None:
        self.scenarios, self.lemmas = scenarios, 1 + uses_hinf
        # Where there is no H2 norm, that of the loop's own bandwidth still steadies the search.
        rate = typical_rate(loop.reference.A) if loop.lacks_h2 else 0.0
        self.time = loop.step, 1 / loop.step if loop.step else rate
        if loop.lacks_h2:
            direct = loop.reference.matrices.D
            self.h2_unit = h2_square(loop.reference)[0] + rate * np.vdot(direct, direct) or 1.0
        else:
            self.h2_unit = loop.reference_h2**2 or 1.0
        self.hinf_unit = (loop.reference_hinf or 1.0) if uses_hinf else 1.0
        self.loop = seen = scenarios.lifted(exposed(loop, self.h2_unit))
        first = seen.ports.d.stop - loop.ports.d.stop
        self._opening = Opening(seen, seen.ports.z.stop - uses_hinf * loop.ports.z.stop)
        self._h2 = H2Cost(seen, self.time[1], lean)
        self.hinf = HinfCost(seen, self._opening, first, lean) if uses_hinf else None
        self.wall = Wall(seen) if seen.channels.count else None
        self.edge = self._h2.edge

    def case(
        self, K: Array, scenario: Scenario, variables: Array, meanwhile: Meanwhile | None = None
    ) -> Case | None:
        """None where the loop is not stable, or the lemmas do not hold.

        A helper may do something else with the loop `meanwhile`, once its multipliers are known.
        """
        try:
            closed = Closed(self._opening, self.scenarios.change(K, scenario))
            if (self.hinf or self.wall) and not closed.resolvent.abscissa < self.edge:
                return None
            found = (
                self.wall.multipliers(closed, variables) if self.wall else [_CERTAIN] * self.lemmas
            )
            if not found:
                return None
            pieces = [partial(meanwhile, closed, found)] if meanwhile else []
            h2 = together([*pieces, partial(self._h2, closed, found[0].theta)], bool(pieces))[-1]
        except np.linalg.LinAlgError:
            return None
        return Case(scenario, closed, found, h2, h2.square / self.h2_unit) if h2 else None

    def gain(self, K: Array, scenario: Scenario) -> Array:
        """The whole lifted gain."""
        return self.loop.K_ref + self.scenarios.change(K, scenario)

    def abscissa(self, K: Array, scenario: Scenario) -> float:
        try:
            closed = Closed(self._opening, self.scenarios.change(K, scenario))
            return abscissa(closed.matrices.A, closed.step)
        except np.linalg.LinAlgError:
            return np.inf

    def curvature(self, case: Case, factor: float) -> Term:
        """The Hessian of the squared deviation in K, times `factor`. Delays are left out."""
        (d, w, u, z, v, _), (m, q) = self.loop.ports, self.scenarios.shape
        loop = with_gain(self.loop.around_reference, case.closed.change)
        controls = u.start + self.scenarios.deltas.shape[0] + np.arange(m)
        robust = None
        if self.wall:
            columns, rows = self.loop.channels.weights(case.multipliers[0].theta)
            read = (M[v] * rows[:, None] for M in (loop.C, loop.D[:, controls]))
            robust = np.hstack([loop.B[:, w] * columns, case.h2.L]), next(read), next(read)
        ports = loop.part(np.r_[z, len(loop.C) - q : len(loop.C)], np.r_[d, controls])
        return Term(ports, (m, q), self.time, factor, robust)
