"""Pruning, swapping and stabilising, on cases whose answers are known."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import control as ct
import numpy as np
import pytest
from runs import problem_of, run_of, run_on

import robsparse as rs
from robsparse._search.fitting.fit import first_point
from robsparse._search.patterns.exchange import grow, improve
from robsparse._search.patterns.prune import prune, pruning_path
from robsparse._search.patterns.refit import polish
from robsparse._search.stages.budget import within_budget
from robsparse._search.stages.stabilise import stabilise
from robsparse._search.stages.start import start


def separate_loops(weights):
    """Loops ``dx/dt = -x + d + u``. LQR's gain and cost are ``sqrt(1 + q) - 1``; zero's q/2."""
    q, one = np.array(weights, float), np.eye(len(weights))
    best = np.sqrt(1 + q) - 1
    return rs.lqr_plant(ct.ss(-one, one, one, 0), q, 1), np.diag(best), (q / 2 - best) / best.sum()


def test_pruning_drops_the_loops_in_the_order_of_their_worth():
    plant, K, losses = separate_loops([3, 0.5, 8, 1.5])
    run = run_of(plant, K, lambda1=0, mask=np.eye(4))
    points = list(pruning_path(run.search, start(run, run.search), 0, pace=0.01))
    kept = [np.flatnonzero(point.K.diagonal()).tolist() for point in points]
    assert kept == [[0, 2, 3], [0, 2], [2], []]
    assert [p.cost for p in points] == pytest.approx(np.cumsum(np.sort(losses)), rel=1e-3)


def test_another_entry_makes_up_for_a_pruned_one():
    """Two equal sensors: either alone, at the sum of both gains, gives the very same loop."""
    run = run_of(ct.ss(1, [[1, 1]], [[1], [1], [1]], 0), [[1.5, 0.5]], lambda1=0)
    point = prune(run.search, start(run, run.search), 1)
    assert sorted(point.K.ravel()) == pytest.approx([0, 2], abs=1e-4)


def test_swapping_and_growing_find_the_loop_that_matters():
    plant, K, losses = separate_loops([3, 0.5, 8, 1.5])
    search = run_of(plant, K, lambda1=0).search
    poor = np.diag([False, True, False, False])
    point = first_point(search.objective, K * poor, poor)
    assert np.argwhere(grow(search, point, 1).K).tolist() == [[1, 1], [2, 2]]
    best = polish(search, improve(search, point))
    np.testing.assert_allclose(best.K, K * np.diag([0, 0, 1, 0]), atol=1e-3)
    assert best.cost == pytest.approx(losses.sum() - losses[2], rel=1e-3)


def test_the_model_forecasts_each_removal_as_least_squares_does():
    plant, K, _ = separate_loops([3, 0.5])
    run = run_of(plant, K + 0.2, lambda1=0)
    point = start(run, run.search)
    H, k = run.search.expansion(point)[1].block(*np.nonzero(point.K)), point.K.ravel()
    for gone in map(list, combinations(range(4), 2)):
        model, rest = run.search.model(point), np.setdiff1d(range(4), gone)
        rise = sum(model.switch(group) for group in gone)
        best = np.zeros(4)
        best[rest] = np.linalg.solve(H[np.ix_(rest, rest)], H[rest] @ k)
        np.testing.assert_allclose(model.optimum()[0].ravel(), best, atol=1e-7)
        assert rise == pytest.approx((best - k) @ H @ (best - k) / 2)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("rho", [0, 0.5])
def test_stabilising_from_no_gain(dt, rho):
    """For ``dx/dt = (2 + delta) x + u``, the gain must exceed ``2 + rho``."""
    sys = ct.ss(1 + 2 * dt, dt, 1, 0, dt) if dt else ct.ss(2, 1, 1, 0)
    search = run_of(sys, 4, rs.Uncertainty(dt or 1, 1, rho=rho)).search
    point = stabilise(search, np.zeros((1, 1)), np.ones((1, 1), bool), swaps=False)
    assert 2 + rho < point.K.item() < 20


def test_stabilising_needs_the_right_pattern():
    """Only the first state is unstable, and only the first sensor sees it."""
    sys, wrong = ct.ss(np.diag([1.0, -1]), [[1], [1]], np.eye(2), 0), np.array([[False, True]])
    search, K = run_of(sys, [[3, 0.1]]).search, np.array([[0, 0.1]])
    assert stabilise(search, K, wrong, swaps=False) is None
    assert stabilise(search, K, ~wrong, swaps=False).K[0, 0] > 1


def test_the_goal_on_the_architecture_page():
    """One loop with q = 3, whose gain is held to 0.5, where LQR's is 1."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    names = {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    problem = problem_of(*separate_loops([3])[:2], lambda1=0)
    design = within_budget(run_on(replace(problem, constraints=(names["GainSize"](limit=0.5),))), 1)
    assert 0.499 < design.K.item() <= 0.5
    assert design.r2**2 == pytest.approx((3 + 0.25) / 3 - 1, rel=1e-2)
