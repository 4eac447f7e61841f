"""The gradient of every cost of `tune`, against differences."""

import inspect
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from runs import run_on

import robsparse as rs
from robsparse._search.fitting.worst import challenged
from robsparse._search.stages.stabilise import stabilise
from robsparse._search.tuning import tuning_problem

GOALS = {
    "H2": [rs.h2_goal()],
    "H-infinity": [rs.hinf_goal(loop="KS", weight=[1, 3]), rs.hinf_goal()],
    "margin": [rs.margin_goal(gain_db=30)],
    "damping": [rs.pole_goal(damping=0.9, band=(0.01, 20))],
    "decay": [rs.h2_goal(), rs.pole_goal(decay=2)],
}
FORMS = {
    "gain": (np.zeros((2, 2)), {}),
    "states": (np.zeros((2, 2)), {"order": 1, "survive": True}),
    "ties": (np.zeros((2, 2)), {"ties": [[1, 2], [-2, 1]], "delay": 1}),
    "pid": (rs.pid(2), {"unc": rs.Uncertainty([1, 0, 0], [0, 1, 0], [1, 0], rho=0.05)}),
}


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("goals", GOALS)
def test_the_gradient_matches_differences(goals, form, dt):
    rng = np.random.default_rng(3)
    A = np.array([[-0.4, 1.5, 0], [-1.5, -0.4, 0.3], [0.2, 0, -1]])
    plant = ct.ss(A, rng.standard_normal((3, 3)), rng.standard_normal((3, 3)), 0)
    controller, options = FORMS[form]
    given = inspect.signature(rs.tune).bind(
        plant.sample(dt) if dt else plant, controller, GOALS[goals], **options
    )
    given.apply_defaults()
    problem = tuning_problem(given.arguments)
    search, allowed = run_on(problem).search, problem.structure.allowed
    point = stabilise(search, 0.3 * problem.other_guesses[2], allowed, swaps=False)
    point = challenged(search.objective, point) or point
    direction = rng.standard_normal(point.K.shape) * abs(point.K)

    def cost(step):
        return search.objective.value(replace(point, K=point.K + step * direction)).f

    slope = search.objective.value(point).gradient() @ direction.ravel()
    assert slope == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=5e-3)
