"""Every goal's gradient against differences, for each kind of scenario and both time domains."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from helpers import stable_matrix
from runs import run_of

import robsparse as rs
from robsparse._search.costs.control_effort import ControlRatio
from robsparse._search.costs.h2_deviation import H2Deviation
from robsparse._search.costs.hinf_deviation import HinfDeviation
from robsparse._search.fitting.combination import LargestRatio, WeightedSum
from robsparse._search.fitting.fit import first_point
from robsparse._search.fitting.worst import challenged

COMBINATIONS = {
    "H2": WeightedSum((H2Deviation(),)),
    "H-infinity": WeightedSum((H2Deviation(weight=0), HinfDeviation())),
    "effort": WeightedSum((H2Deviation(),), (ControlRatio(limit=0.5),)),
    "limits": LargestRatio((H2Deviation(limit=0.1), HinfDeviation(limit=0.15))),
}
KINDS = ["nominal", "noise", "block", "two blocks", "parameter", "delay", "lost link", "all"]


def random_run(kind, dt):
    rng = np.random.default_rng(KINDS.index(kind))
    normal, D = rng.standard_normal, np.zeros((5, 4))
    D[:2, 2:] = normal((2, 2))
    if kind == "noise":  # in continuous time, only what leaves every H2 norm finite
        D[2:, 2:] = 0.2 * normal((3, 2))
        D[:, :2] = 0.3 * normal((5, 2)) * bool(dt)
    sys = ct.ss(stable_matrix(rng, 4, 1.0), normal((4, 4)), normal((5, 4)), D)
    sys = ct.ss(np.eye(4) + dt * sys.A, dt * sys.B, sys.C, D, dt) if dt else sys

    def block(constant=False):
        return rs.Uncertainty(normal(4), normal(4), normal(2), 0.03 * (dt or 1), constant=constant)

    unc = {"block": [block()], "two blocks": [block(), block()], "parameter": [block(True)]}
    unc["all"] = [block(), block(True)]
    options = {"survive": kind in ("lost link", "all")}
    if kind in ("delay", "all"):
        options["delay"] = 1 if dt else 0.1
    return run_of(sys, 0.1 * normal((2, 3)), unc.get(kind), **options), rng


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("goals", COMBINATIONS)
def test_a_gradient_against_differences(goals, kind, dt):
    run, rng = random_run(kind, dt)
    objective = run.search_for(COMBINATIONS[goals]).objective
    K = run.problem.first_guess * rng.uniform(0.6, 1.4, (2, 3))
    point = challenged(objective, first_point(objective, K, np.ones(K.shape, bool)))
    if kind in ("parameter", "delay", "lost link"):
        assert not all(watch.scenario.is_nominal for watch in point.watched)
    gradient = objective.value(point).gradient()

    def cost(change):
        multipliers = point.multipliers + change[K.size :].reshape(point.multipliers.shape)
        moved = replace(point, K=K + change[: K.size].reshape(K.shape), multipliers=multipliers)
        return objective.value(moved).f

    directions = rng.standard_normal((3, len(gradient)))
    differences = [(cost(1e-5 * x) - cost(-1e-5 * x)) / 2e-5 for x in directions]
    # The multipliers' lower bound is a peak over frequency, which is located only roughly.
    # Otherwise only the slopes of scenarios far below the worst are left out.
    error = 1e-2 if point.multipliers.size else 1e-4
    np.testing.assert_allclose(directions @ gradient, differences, atol=error * abs(gradient).max())


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", ["nominal", "noise"])
def test_the_curvature_is_the_hessian_at_the_reference(kind, dt):
    run, _ = random_run(kind, dt)
    objective, K = run.search_for(COMBINATIONS["H2"]).objective, run.problem.first_guess
    point = first_point(objective, K, np.ones(K.shape, bool))
    model = objective.curvature(point, objective.value(point))
    steps = 1e-6 * np.eye(K.size).reshape(-1, *K.shape)
    hessian = [objective.value(replace(point, K=K + step)).gradient() / 1e-6 for step in steps]
    np.testing.assert_allclose(model.block(*np.nonzero(K)), hessian, atol=1e-4 * np.max(hessian))
    np.testing.assert_allclose(model.diagonal().ravel(), np.diag(hessian), rtol=1e-4)
