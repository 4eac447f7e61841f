"""What the moves between patterns share: the objective, the structure, and quadratic models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._models.controllers.structure import Structure
from ..._numerics.descent import Value, blocked
from ..._numerics.support.arrays import Array
from ..costs.curvature import Hessian
from ..fitting.case import Point
from ..fitting.fit import with_value
from ..fitting.objective import Objective
from .quadratic_model import QuadraticModel
from .saliency import Saliency

ROUNDING = 1e-12  # of a sum of prices


@dataclass(frozen=True)
class _Modelling:
    """When nearby gains share a curvature, and which idle groups a model offers."""

    costly_states: int = 64  # from which a curvature costs many evaluations
    many_groups: int = 64  # among fewer, each move changes it too much
    nearby: float = 0.25  # relative distance, in cost and in gain
    idle_entries: int = 700
    idle_groups: int = 4  # at least, however large they are
    salient: int = 3  # times the pattern's size, of the dense gain's chief groups


MODELLING = _Modelling()


class Search:
    """An objective within a structure, with the quadratic models last built for it.

    Attributes
    ----------
    effort : float
        Scales the work that is spent on better patterns.
    report : callable
        Is told of each point that the search moves to.
    saliency : Saliency or None
        The dense gain's groups by importance, if pruning has ranked them.
    damping : float
        Added to the models' scaled diagonals, once they have proved too trusting.
    """

    def __init__(
        self,
        objective: Objective,
        structure: Structure,
        effort: float,
        report: Callable[[Point], None] = lambda point: None,
    ) -> None:
        self.objective, self.structure = objective, structure
        self.effort, self.report = effort, report
        self.states = len(objective.main.loop.A)
        self.saliency: Saliency | None = None
        self.damping = 0.0
        self._expansions: dict[Point, tuple[Value, Hessian]] = {}
        self._curvature: tuple[Point, Hessian] | None = None
        self._inverse: tuple[Point, Callable[[Array], Array]] | None = None

    def release_memory(self) -> None:
        self._expansions, self._curvature, self._inverse = {}, None, None
        self.objective.release_memory()

    def size(self, point: Point) -> float:
        """The pattern's number of groups, or their price."""
        return self.structure.size(point.active)

    def fits(self, point: Point, budget: float) -> bool:
        return self.size(point) <= budget * (1 + ROUNDING)

    def is_exact(self, point: Point) -> bool:
        """Whether the minimised goals are too small for any gain in them to matter."""
        floor = 1e-6 if self.objective.main.has_reference else 1e-14  # only a deviation is relative
        return max(point.figures[: len(self.objective.combination.minimised)]) < floor

    def expansion(self, point: Point) -> tuple[Value, Hessian]:
        """The smoothed cost and its curvature. Trials keep returning to the same few points."""
        found = self._expansions.pop(point, None)
        if found is None:
            self.objective.work += 2
            evaluated = with_value(self.objective, point)
            assert evaluated, "the point is not one of this objective's"
            if not (self._curvature and self._is_near(point, self._curvature[0])):
                self._curvature = point, self.objective.curvature(point, evaluated[1])
            found = evaluated[1], self._curvature[1]
        others = [] if self.objective.is_large else list(self._expansions.items())[-2:]
        self._expansions = dict([*others, (point, found)])
        return found

    def model(self, point: Point, *, with_idle: bool = False) -> QuadraticModel:
        """Over the point's pattern; `with_idle`, also over the groups most likely worth adding."""
        structure, K = self.structure, point.K
        value, curvature = self.expansion(point)
        self.objective.work += 2
        slope, support = np.zeros(K.shape), point.active
        if with_idle:
            slope = value.gradient()[: K.size].reshape(K.shape)
            slope = np.where(blocked(K, -slope, structure.low, structure.high), 0, slope)
            support = support | self._promising(slope**2 / abs(curvature.diagonal()), point.active)
            if self.saliency:  # an entry has no slope while a worse one stands in for it
                support |= self.saliency.within(MODELLING.salient * self.size(point)).active
        return QuadraticModel(
            curvature, structure, K, slope, point.active, support, self.states, self.damping
        )

    def preconditioner(self, point: Point) -> Callable[[Array], Array]:
        """An inverse Hessian on the point's pattern."""
        if self._inverse:
            other, inverse = self._inverse
            if (other.active == point.active).all() and self._is_near(point, other):
                return inverse
        return self.model(point).inverse()

    def keep_preconditioner(self, point: Point, inverse: Callable[[Array], Array]) -> None:
        self._inverse = point, inverse

    def _is_near(self, point: Point, other: Point) -> bool:
        """Whether one curvature serves both points, and it is worth sharing."""
        objective, combination = self.objective, self.objective.combination
        if objective.has_scenarios or combination.constraints or objective.steps > 1:
            return False
        groups = self.structure.count(point.active)
        if self.states < MODELLING.costly_states or groups < MODELLING.many_groups:
            return False
        in_cost = abs(point.cost - other.cost) / max(other.cost, combination.negligible)
        in_gain = float(np.linalg.norm(point.K - other.K) / np.linalg.norm(other.K))
        return max(in_cost, in_gain) < MODELLING.nearby

    def _promising(self, promise: Array, active: Array) -> Array:
        """The idle groups that promise most, as many as a model has room for."""
        structure = self.structure
        idle, room = structure.allowed & ~active, max(MODELLING.idle_entries, int(active.sum()))
        if idle.sum() <= room:
            return idle
        sizes = np.bincount(structure.labels[idle])
        order = np.argsort(-np.bincount(structure.labels[idle], np.nan_to_num(promise[idle])))
        order = order[sizes[order] > 0]
        count = max(MODELLING.idle_groups, int((np.cumsum(sizes[order]) <= room).sum()))
        return structure.entries_of([*order[:count], *structure.groups_in(active)])
