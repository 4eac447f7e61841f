"""The descent on one pattern, over its entries and the multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._analysis.lemmas.bounds import Stability
from ..._models.controllers.structure import Structure
from ..._numerics.descent import Value, minimise
from ..._numerics.support.arrays import Array
from .case import SHARPNESS, Point
from .objective import Objective
from .worst import reevaluate

_REACH = 10  # how far one fit may move a multiplier's variable, short of overflow


@dataclass(frozen=True)
class Accuracy:
    """A fit stops after so many steps, or once a step promises less than `tol` of the cost."""

    steps: int
    tol: float


def fit(
    objective: Objective,
    structure: Structure,
    start: Point,
    inverse: Callable[[Array], Array],
    accuracy: Accuracy,
    *,
    sharpness: float = SHARPNESS,
    to_beat: float = np.inf,
) -> Point | None:
    """A better point, with its cost smoothed; None if the start is infeasible.

    `inverse` applies an inverse Hessian to a vector of the active entries.
    """
    active, size = start.active, int(start.active.sum())
    K = structure.clip(np.where(active, start.K, 0))
    found = with_value(objective, replace(start, K=K), sharpness)
    if found is None:
        return None
    start, value = found
    variables = start.multipliers
    chosen = np.append(active, np.ones(variables.size, bool))
    lowest = variables - _REACH
    lowest[:, -1:] = 0  # the slacks
    box = (
        np.append(structure.low[active], lowest),
        np.append(structure.high[active], variables + _REACH),
    )
    stiffness = _multiplier_curvature(value, variables.shape)

    def point_at(x: Array) -> Point:
        K = np.zeros(active.shape)
        K[active] = x[:size]
        return replace(start, K=K, multipliers=x[size:].reshape(variables.shape))

    def restricted(whole: Value) -> Value:
        return Value(whole.f, lambda: whole.gradient()[chosen], whole.detail)

    def function(x: Array) -> Value | None:
        whole = objective.value(point_at(x), sharpness)
        return whole and restricted(whole)

    x, value = minimise(
        function,
        np.append(K[active], variables),
        restricted(value),
        steps=accuracy.steps * objective.steps,
        tol=accuracy.tol / objective.steps**2,
        precondition=lambda g: np.append(inverse(g[:size]), g[size:] / stiffness),
        box=box,
        to_beat=to_beat,
        has_kinks=objective.steps > 1,
    )
    best = replace(point_at(x), cost=value.f, figures=objective.figures(value.detail.costs))
    objective.remember(best, value)
    return best


def _multiplier_curvature(value: Value, shape: tuple[int, ...]) -> Array:
    """For each variable, about its goal's share of the cost, which the blocks divide."""
    shares = (value.detail.slopes * value.detail.costs)[: shape[0]] + 1e-3 * value.f + 1e-300
    curvature = np.outer(shares, np.ones(shape[1]))
    curvature[:, :-1] /= max(shape[1] - 1, 1)
    curvature[:, -1:] *= 2  # phi moves the same way as the slack
    return curvature.ravel()


def with_value(
    objective: Objective, point: Point, sharpness: float = SHARPNESS
) -> tuple[Point, Value] | None:
    """The point and its value, with more slack if the multipliers' bound was underestimated."""
    for extra in (0, 0.1, 1, 10):
        multipliers = point.multipliers.copy()
        multipliers[:, -1:] += extra
        looser = replace(point, multipliers=multipliers)
        value = objective.value(looser, sharpness)
        if value:
            return looser, value
        if not objective.main.lower_bound or objective.abscissa(point.K, point.active) >= 0:
            break
    return None


def first_point(objective: Objective, K: Array, active: Array) -> Point | None:
    """A point for a gain that comes without multipliers; None unless the lemmas hold for some."""
    plant, scenarios = objective.main.plant, objective.main.scenarios
    if objective.abscissa(K, active) >= plant.edge:
        return None
    if not objective.main.lower_bound:
        return reevaluate(objective, Point(K, active, np.zeros((objective.lemma_goals, 0))))
    gains = (plant.loop.K_ref + scenarios.change(K, scenario) for scenario in scenarios.pool)
    tests = (Stability(plant.loop.closed(gain)) for gain in gains)
    theta = max(tests, key=lambda test: test.load).multipliers
    if theta is None:
        return None
    variables = np.tile(np.append(theta, 0.5), (objective.lemma_goals, 1))
    return reevaluate(objective, Point(K, active, variables))


def adopted(objective: Objective, point: Point) -> Point | None:
    """Another objective's point, as one of this objective's."""
    rows = np.minimum(np.arange(objective.lemma_goals), len(point.multipliers) - 1)
    own = reevaluate(objective, replace(point, multipliers=point.multipliers[rows], watched=()))
    return own or first_point(objective, point.K, point.active)
