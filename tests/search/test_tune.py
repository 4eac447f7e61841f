"""`tune` on problems with known answers, judged by python-control on the true plant."""

import itertools
import pickle

import control as ct
import numpy as np
import pytest
import tuning_problems as known
from scipy.optimize import minimize_scalar

import robsparse as rs

s = ct.tf("s")
LAGS = 1 / (s + 1) ** 3


def peak(system):
    assert system.poles().real.max() < 0
    return ct.norm(system, "inf", tol=1e-8)


def carts(k=1.0, dt=0):
    """Two masses on springs, with gusts and forces in; positions, efforts and the states out."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2 * k, k, -0.02, 0], [k, -2 * k, 0, -0.02]]
    B = np.vstack([np.zeros((2, 4)), np.hstack([np.eye(2)] * 2)])
    C = np.vstack([np.eye(4)[:2], np.zeros((2, 4)), np.eye(4)])
    D = np.diag([0, 0, 1, 1, 0, 0, 0, 0])[:, :4]
    plant = ct.ss(A, B, C, D) if isinstance(k, float) else rs.uss(A, B, C, D)
    return plant.sample(dt) if dt else plant


def closed(plant, design):
    return plant.lft(-design.controller)


def least_damping(poles):
    return min(-poles.real / abs(poles))


ZERO = np.zeros((2, 4))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_least_h2_norm_under_state_feedback_is_the_lqr_cost(dt):
    plant = carts(dt=dt)
    design = rs.tune(plant, ZERO, rs.h2_goal())
    A, Bd, Bu, Q = plant.A, plant.B[:, :2], plant.B[:, 2:], np.diag([1.0, 1, 0, 0])
    X = (ct.dlqr if dt else ct.lqr)(A, Bu, Q, np.eye(2))[1]
    assert design.value == pytest.approx(np.trace(Bd.T @ X @ Bd) ** 0.5, rel=1e-4)
    assert design.value <= design.bound <= 1.001 * design.value
    assert design.verify()


@pytest.mark.parametrize(
    "name", ["four disks order 1", "mixed sensitivity PID", "integral gain, S of 2"]
)
def test_known_optima_are_reached_from_a_zero_guess(name):
    run, value = {name: rest for name, *rest in known.PROBLEMS}[name]
    assert run() == pytest.approx(value, rel=0.005)


def test_an_unstable_plant_with_a_narrow_range_of_gains_is_stabilised():
    G = ct.ss((s - 1.6) / ((s - 1) * (s + 3)))  # stable for gains from -2 to -1.875 only
    design = rs.tune(G, 0, rs.hinf_goal(loop="S"))
    best = minimize_scalar(lambda k: peak(ct.feedback(1, k * G)), bounds=(-1.999, -1.876))
    assert design.value == pytest.approx(best.fun, rel=1e-3)


def test_a_gain_that_buys_almost_nothing_is_left_unspent():
    plant = ct.ss(-1, [[1, 1]], [[1], [1]], [[1, 0], [0, 0]])  # the norm is 1 + 1 / (1 + k)
    design = rs.tune(plant, 0, feedback="output")
    assert design.value < 1.005
    assert design.K.item() < 2000


@pytest.mark.parametrize("seed", range(6))
def test_a_response_that_the_gain_cancels_to_round_off_verifies(seed):
    seen, measured = np.random.default_rng(seed).uniform(0.5, 2, 2)
    plant = ct.ss(-1.3, [[0.7, 0.9]], [[seen], [measured]], [[0, 0.3], [0, 0]])
    design = rs.tune(plant, 0, feedback="output", effort=0.1)
    assert design.K.item() == pytest.approx(seen / 0.3 / measured)
    assert design.verify()


def test_the_fewest_links_match_an_exhaustive_search():
    goals = [rs.h2_goal(limit=1.9), rs.pole_goal(damping=0.15)]
    design = rs.tune(carts(), ZERO, goals)
    loop = closed(carts(), design)
    assert ct.norm(loop, 2) <= 1.9
    assert least_damping(loop.poles()) >= 0.15
    assert design.nnz == 2
    for entry in np.eye(8):
        with pytest.raises(rs.InfeasibleError):
            rs.tune(carts(), ZERO, goals, mask=entry.reshape(2, 4), effort=0)


def test_a_budget_takes_the_best_pattern():
    design = rs.tune(carts(), ZERO, rs.h2_goal(0, None), nnz=1)
    values = []
    for entry in np.eye(8):
        alone = rs.tune(carts(), ZERO, rs.h2_goal(0, None), mask=entry.reshape(2, 4), effort=0)
        values.append(alone.value)
    assert design.nnz == 1
    assert design.value <= 1.001 * min(values)


def test_tied_entries_are_equal_and_go_together():
    ties = np.array([[1, -2, 3, 4], [2, 1, 4, 3]])
    dense = rs.tune(carts(), ZERO, rs.h2_goal(), ties=ties).K
    assert dense[0].tolist() == [dense[1, 1], -dense[1, 0], dense[1, 3], dense[1, 2]]
    design = rs.tune(carts(), ZERO, rs.h2_goal(), ties=ties, nnz=3)
    assert (design.nnz, np.argwhere(design.K).tolist()) == (2, [[0, 2], [1, 3]])
    assert design.verify()


def test_goals_hold_on_every_plant_of_a_list():
    plants = [carts(0.5), carts(4.0)]
    design = rs.tune(plants, ZERO, [rs.h2_goal(), rs.pole_goal(damping=0.4)])
    loops = [closed(plant, design) for plant in plants]
    assert design.value == pytest.approx(max(ct.norm(loop, 2) for loop in loops), rel=1e-6)
    assert 0.4 <= min(least_damping(loop.poles()) for loop in loops) < 0.41


def test_goals_hold_over_a_parameter_and_any_lost_link():
    k = rs.ureal("k", 1.0, range=(0.7, 1.5))
    design = rs.tune(carts(k), ZERO, rs.hinf_goal(limit=4), survive=True, effort=0)
    assert design.verify()
    for value, (i, j) in itertools.product((0.7, 1.0, 1.5), np.argwhere(design.K)):
        K = design.K
        K[i, j] = 0
        assert peak(carts(value).lft(ct.ss([], [], [], -K))) <= design.goals[0].bound <= 4


def test_a_limit_is_tightened_for_a_block_that_may_vary():
    spring = rs.Uncertainty(D=[0, 0, 1, 0], EA=[1, 0, 0, 0], rho=0.3)
    design = rs.tune(carts(), ZERO, [rs.h2_goal(0, 2), rs.h2_goal(None, [0, 1], limit=0.6)], spring)
    assert design.verify()
    assert 0.55 < design.goals[1].bound <= 0.6


def test_a_margin_is_kept_under_a_late_link():
    goals = [rs.hinf_goal(loop="S", weight=1 / s), rs.margin_goal(gain_db=6, phase_deg=35)]
    design = rs.tune(LAGS, rs.pid(kind="PI"), goals, delay=0.3, effort=0)
    L = LAGS * ct.tf(design.controller) * ct.tf(*ct.pade(0.3, 6))
    disk = 1 / peak(ct.feedback(1, L) - 0.5)
    assert goals[1].disk <= disk <= 1.05 * goals[1].disk


@pytest.mark.parametrize(("dt", "shape"), [(0, (2, 2)), (0.1, (2, 2)), (0, (1, 2))])
def test_a_pid_has_the_gains_that_it_shows(dt, shape):
    G = ct.ss([[-1, 0.2], [0.3, -2]], np.eye(2), np.eye(2), 0)[:, : shape[0]]
    G = G.sample(dt) if dt else G
    goals = [rs.h2_goal(loop="PS"), rs.hinf_goal(loop="KS", limit=5)]
    design = rs.tune(G, rs.pid(shape, tf=0.2), goals, mask=np.eye(*shape), effort=0)
    point = np.exp(0.7j * dt) if dt else 0.7j
    ahead, behind = ((point - 1) / dt, (1 - 1 / point) / dt) if dt else (point, point)
    expected = design.kp + design.ki / ahead + design.kd * behind / (0.2 * behind + 1)
    assert design.controller(point) == pytest.approx(expected)
    assert np.count_nonzero(expected) == design.nnz == shape[0]
    assert pickle.loads(pickle.dumps(design)).verify()


def test_a_pid_loses_whole_links_and_their_integrators():
    G = ct.ss([[-1, 0.2], [0.3, -2]], np.eye(2), np.diag([5, 1]), 0)
    design = rs.tune(G, rs.pid(2, "PI"), rs.h2_goal(loop="PS"), nnz=1, bounds=(0, 3), effort=0)
    assert np.argwhere(design.kp + design.ki).tolist() == [[0, 0]]
    assert ct.feedback(G, design.controller).poles().real.max() < 0


def test_sensors_and_actuators_are_both_counted():
    design = rs.tune(carts(), ZERO, rs.h2_goal(), groups=["sensors", "actuators"], nnz=2)
    assert (len(design.sensors), len(design.actuators), design.nnz) == (1, 1, 2)
    K_ref = rs.tune(carts(), ZERO, rs.h2_goal()).K
    sparse = rs.sparsify(carts(), K_ref, groups=["sensors", "actuators"], nnz=4)
    assert sparse.K.any(axis=0).sum() + sparse.K.any(axis=1).sum() == sparse.nnz == 4


def test_prices_choose_the_cheap_link():
    price = [[1, 1, 9, 9], [1, 1, 9, 2]]
    design = rs.tune(carts(), ZERO, rs.pole_goal(damping=0.08), price=price)
    assert (design.price, np.argwhere(design.K).tolist()) == (2, [[1, 3]])


@pytest.mark.parametrize("minimised", [[], [rs.hinf_goal(loop="PS")]])
def test_goals_that_conflict_are_named(minimised):
    tracking = rs.hinf_goal(loop="S", weight=1 / (s + 0.1), limit=1, name="tracking")
    effort = rs.hinf_goal(loop="KS", limit=0.5, name="effort")
    slack = rs.hinf_goal(loop="T", limit=9, name="slack")
    with pytest.raises(rs.InfeasibleError, match="tracking and effort together") as error:
        rs.tune(LAGS, 0, [tracking, effort, slack, *minimised], effort=0.2)
    assert "slack" not in str(error.value)
    assert [row.met for row in error.value.nearest.goals][:3] == [False, False, True]


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (0, {"goals": rs.h2_goal(loop="S")}, "feedthrough"),
        (0, {"goals": rs.h2_goal(loop="KS")}, "feedthrough"),
        (rs.pid(), {"goals": rs.h2_goal(loop="KS")}, "rolls off"),
        (0, {"goals": rs.hinf_goal(loop="S", weight=1 / s)}, "integrator"),
        (0, {"goals": rs.hinf_goal("wind")}, "no such signal"),
        (0, {"ties": 0.5}, "ties has fractions"),
        (1 / (s + 1), {"order": 0}, "order is 0"),
        (rs.pid(), {"order": 1}, "leave order out"),
        (0, {"nnz": 1, "max_price": 1}, "give one"),
        (0, {"groups": ["sensors", "links"]}, "to count both"),
        (np.zeros((2, 2)), {}, "controller has shape"),
    ],
)
def test_bad_input_is_refused(controller, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.tune(LAGS, controller, **options)


def test_a_users_own_integrator_cancels_the_weights():
    goals = [rs.hinf_goal(loop="S", weight=1 / s), rs.hinf_goal(loop="S", limit=1.4)]
    own = rs.tune(LAGS, 0.1 + 0.1 / s, goals, effort=0.3)
    assert own.value == pytest.approx(rs.tune(LAGS, rs.pid(kind="PI"), goals).value, rel=2e-3)


def test_equal_inputs_give_equal_results():
    first, second = (rs.tune(carts(), ZERO, nnz=3, effort=0.2) for _ in range(2))
    assert np.array_equal(first.K, second.K)


def test_ctrl_c_returns_the_best_design_so_far():
    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
        design = rs.tune(carts(), ZERO, nnz=2, callback=interrupt)
    assert design.certified
    assert not design.converged


def test_sparsify_keeps_goals_beside_the_deviation():
    K_ref = rs.tune(carts(), ZERO, rs.h2_goal()).K
    free = rs.sparsify(carts(), K_ref, nnz=2)
    wanted = 1.2 * least_damping(free.closed_loop.poles())
    design = rs.sparsify(carts(), K_ref, nnz=2, goals=rs.pole_goal(damping=wanted))
    assert wanted <= least_damping(closed(carts(), design).poles()) < 1.02 * wanted
    assert design.goals.met
    assert design.verify()
    fewest = rs.sparsify(carts(), K_ref, max_r2=0.9, goals=rs.pole_goal(damping=wanted))
    assert fewest.verify()
    with pytest.raises(ValueError, match="use tune"):
        rs.sparsify(carts(), K_ref, nnz=2, goals=rs.h2_goal())


def test_a_goal_without_a_limit_replaces_the_deviation_in_a_tradeoff():
    front = rs.tradeoff(carts(), ZERO, nnz=[8, 2, 1], goals=rs.h2_goal(), effort=0.3)
    values = [ct.norm(closed(carts(), design), 2) for design in front]
    assert values == sorted(values)
    assert [design.value for design in front] == pytest.approx(values)
