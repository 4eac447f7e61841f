"""The plant of each goal, against the frequency responses of python-control."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from true_loops import loops, on_edge, random_plant, response

import robsparse as rs
from robsparse._analysis.checks.spot_check import Sample, substituted
from robsparse._models.controllers.structure import with_links
from robsparse._models.goals.goal_plant import goal_plant, require_finite
from robsparse._models.plants.plant import Wiring, make_plants

OMEGA = np.array([0.03, 0.7, 2.9])
s = ct.tf("s")
LAG = ct.tf(1, [1, 1])


def wired(sys, K, unc=None, **wiring):
    return make_plants(sys, K, unc, Wiring(**wiring))[0]


def judged(plant, goal, sample=Sample({})):  # noqa: B008
    """The response that the goal is judged by, at OMEGA."""
    own = goal_plant(plant, goal)
    sys = ct.ss(*substituted(own.matrices, own.uncertain, own.blocks, sample), plant.dt)
    m, q = own.K_ref.shape
    closed = sys.lft(ct.ss([], [], [], own.K_ref, plant.dt), m, q)
    return response(closed, on_edge(OMEGA, plant.dt))


def true(sys, K, sign=-1):
    points = on_edge(OMEGA, sys.dt)
    return loops(response(sys, points), response(K, points), sign)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def small_controller(rng, m, q, dt):
    A = [[0.3, 0.2], [0, -0.4]] if dt else [[-1, 2], [0, -3]]
    B, C, D = (0.2 * rng.standard_normal(shape) for shape in ((2, q), (m, 2), (m, q)))
    return ct.ss(A, B, C, D, dt)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("sign", [-1, 1])
def test_each_loop_with_feedthrough_and_a_dynamic_controller(dt, sign):
    rng = np.random.default_rng(0)
    sys, K = random_plant(rng, q=3, dt=dt, direct=0.3), small_controller(rng, 2, 3, dt)
    plant, expected = wired(sys, K, sign=sign), true(sys, K, sign)
    for loop in expected:
        assert_same(judged(plant, rs.hinf_goal(loop=loop)), expected[loop])
    for at, loop, size in (("inputs", "Si", 2), ("outputs", "S", 3)):
        found = judged(plant, rs.margin_goal(gain_db=6, at=at))
        assert_same(found, expected[loop] - np.eye(size) / 2)


@pytest.mark.parametrize("sign", [-1, 1])
def test_signals_by_name_and_by_index(sign):
    rng = np.random.default_rng(1)
    sys, K = random_plant(rng, direct=0.3), 0.1 * rng.standard_normal((2, 2))
    plant, expected = wired(sys, K, sign=sign), true(sys, K, sign)
    for inputs, outputs, part in (
        ("w", "e", expected[None]),
        (["w[1]", 0], -3, expected[None][:, [1]][:, :, ::-1]),
        ("force1", ["sensor1", 2], expected["PS"][:, ::-1, [1]]),
        ([2, 3], "force0", -expected["Ti"][:, [0]]),
    ):
        assert_same(judged(plant, rs.h2_goal(inputs, outputs)), part)
    for wrong in ({"inputs": "sensor0"}, {"outputs": "w"}, {"inputs": 4}, {"outputs": -5}):
        with pytest.raises(ValueError, match="no such signal"):
            goal_plant(plant, rs.hinf_goal(**wrong))


def test_signals_where_the_controls_and_measurements_come_first():
    rng = np.random.default_rng(2)
    sys, K = random_plant(rng, direct=0.3), 0.1 * rng.standard_normal((2, 2))
    order = [3, 2, 0, 1]
    shuffled = ct.ss(sys.A, sys.B[:, order], sys.C[order], sys.D[np.ix_(order, order)])
    plant, expected = wired(shuffled, K, controls=[1, 0], measurements=[1, 0]), true(sys, K)
    assert_same(judged(plant, rs.hinf_goal([2, 3], [2, 3])), expected[None])
    assert_same(judged(plant, rs.hinf_goal([1, 0], [1, 0])), expected["PS"])


def test_state_feedback():
    rng = np.random.default_rng(3)
    sys, K = random_plant(rng, z=1, q=1), 0.1 * rng.standard_normal((2, 3))
    with_states = ct.ss(sys.A, sys.B, np.vstack([sys.C, np.eye(3)]), 0)
    plant, expected = wired(sys, K), true(with_states, K)
    for loop in expected:
        assert_same(judged(plant, rs.hinf_goal(loop=loop)), expected[loop])
    assert_same(judged(plant, rs.hinf_goal("force0", "x[2]")), expected["PS"][:, [2]][:, :, [0]])


@pytest.mark.parametrize("dt", [0, 0.1])
def test_weights_and_targets(dt):
    rng = np.random.default_rng(4)
    sys, K = random_plant(rng, dt=dt, direct=0.3), small_controller(rng, 2, 2, dt)
    plant, T, points = wired(sys, K), true(sys, K)["T"], on_edge(OMEGA, dt)
    scalar = ct.tf([1, 0.3, 0.1], [3, 1, 0.2], dt)
    tall, square = small_controller(rng, 3, 2, dt), small_controller(rng, 2, 2, dt)
    eye = np.eye(2)
    targets = (None, 0 * eye), (0.5, eye / 2), (square, square), (scalar, scalar)
    weights = (2.0, 2 * eye), ([1, 3], np.diag([1, 3])), ([[1, 2]], [[1, 2]]), (tall, tall)
    for target, G in targets:
        for weight, W in (*weights, (scalar, scalar)):
            left, right = (response(F, points) * (eye if F is scalar else 1) for F in (W, G))
            goal = rs.hinf_goal(loop="T", weight=weight, target=target)
            assert_same(judged(plant, goal), left @ (T - right))


@pytest.mark.parametrize("sign", [-1, 1])
def test_parameters_and_blocks_that_read_the_controls(sign):
    rng = np.random.default_rng(5)
    a, b = rs.ureal("a", 1, plusminus=0.5), rs.ureal("b", 2, plusminus=1)
    usys = rs.uss([[-a, 1], [-b, -1]], [[1, 0], [a, b]], [[1, b], [1 / b, 0]], [[0, a], [0.1, 0]])
    D, EA, EB = rng.standard_normal((2, 2)), rng.standard_normal((2, 2)), [[1.0], [-2.0]]
    delta, values = 0.1 * rng.standard_normal((2, 2)), {"a": 1.4, "b": 1.2}
    K = small_controller(rng, 1, 1, 0)
    plant = wired(usys, K, rs.Uncertainty(D, EA, EB, 0.5), sign=sign)
    A, B, C, direct = ct.ssdata(usys.subs(**values))
    sys = ct.ss(A + D @ delta @ EA, B + D @ delta @ EB @ [[0, 1]], C, direct)
    for loop, expected in true(sys, K, sign).items():
        found = judged(plant, rs.hinf_goal(loop=loop, weight=LAG), Sample(values, [delta]))
        assert_same(found, response(LAG, 1j * OMEGA) * expected)


def test_an_ideal_derivative():
    sys, K = ct.tf(1, [1, 3, 3, 1]), 1 + 0.5 / s + 0.7 * s
    P = response(sys, 1j * OMEGA) * np.ones((2, 2))
    expected = loops(P, response(K, 1j * OMEGA), -1)
    for loop in ("S", "T", "PS", "Si", "Ti"):
        assert_same(judged(wired(sys, K), rs.hinf_goal(loop=loop)), expected[loop])
    with pytest.raises(ValueError, match="give that a filter"):
        goal_plant(wired(sys, K), rs.hinf_goal(loop="KS"))


def integrating(dt):
    """Controllers for two measurements: as states, and as a transfer function with a lag."""
    Bk = [[1.0, 0.3], [0.7, -2.0]]
    yield ct.ss(bool(dt) * np.eye(2), Bk, [[0.1, 0.02], [0, 0.1]], 0.1 * np.eye(2), dt)
    den = [4, -5, 1] if dt else [0.3, 1, 0]
    yield ct.tf([[[0.2, 0.1], [0.01]], [[0.03], [0.1, 0.3]]], [[den, den], [den, den]], dt)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_integrator_in_the_weight_adds_no_marginal_state(dt):
    rng = np.random.default_rng(6)
    sys, points = random_plant(rng, dt=dt, direct=0.2), on_edge(OMEGA, dt)
    pole, lag = ([1, -1], ct.tf(1, [4, -3], dt)) if dt else ([1, 0], ct.tf(1, [0.3, 1]))
    plain = ct.tf([0.5, 0.1], pole, dt)
    mixed = ct.ss([[bool(dt), 3], [0, -0.5]], [[1, 2], [0.3, 1]], [[1, 0.1]], [[0.2, 0]], dt)
    for K in integrating(dt):
        plant, expected = wired(sys, K), true(sys, K)
        for weight in (plain, plain * lag, mixed):
            W = response(weight, points) * (1 if weight is mixed else np.eye(2))
            for loop, target in (("S", None), ("PS", None), ("T", 1), ("T", lag)):
                goal = rs.hinf_goal(loop=loop, weight=weight, target=target)
                wanted = response(target or 0, points) * np.eye(2)
                np.testing.assert_allclose(
                    judged(plant, goal), W @ (expected[loop] - wanted), rtol=1e-7, atol=1e-9
                )
                added = len(goal_plant(plant, goal).A) - len(plant.A)
                poles = np.linalg.eigvals(goal_plant(plant, goal).A[:added, :added])
                assert (abs(poles - bool(dt)) > 0.1).all()


def test_an_integrator_on_an_output_that_repeats_a_measurement_or_that_the_plant_integrates():
    a = rs.ureal("a", 1, plusminus=0.5)
    usys = rs.uss(-1, [[0, 1]], [[-2 * a], [-a]], [[2, 0], [1, 0]])
    K, weight = 1 + 2 / s, response(1 / s, 1j * OMEGA)
    found = judged(wired(usys, K, sign=1), rs.hinf_goal(weight=1 / s), Sample({"a": 1.3}))
    assert_same(found, weight * true(usys.subs(a=1.3), K, 1)[None])
    plant = wired(ct.ss(-1, 1, 3, 0), [[2.0, 5.0]], integral_action=[[1.0]], feedback="state")
    assert_same(
        judged(plant, rs.hinf_goal(weight=1 / s)), response(3 / (s**2 + 3 * s + 5), 1j * OMEGA)
    )


def test_the_rounding_of_a_weight_and_of_its_integrator_is_carried():
    plant = wired(LAG, ct.ss(0, 3, 1, 1))
    own = goal_plant(plant, rs.hinf_goal(loop="S", weight=ct.tf(1, [7, 3, 0])))
    centres = own.inexact.blocks.M
    # 1 / (7 s^2 + 3 s) = (1/3) / s - (1/3) / (s + 3/7), and the controller's state is 3 / s.
    assert centres.centre(0, 0) * 7 == -3
    assert centres.centre(3, 2) * 9 == 1
    assert centres.centre(3, 0) * centres.centre(0, 3) * 3 == -1


@pytest.mark.parametrize("pole", [1e-9, 1e-13, 1e-20])
def test_a_pole_near_zero_is_no_integrator(pole):
    weight = ct.ss([[-pole, 0], [0, -1]], [[1], [1]], [[1, 1]], 0)
    assert -pole in goal_plant(wired(LAG, 1.0), rs.hinf_goal(loop="S", weight=weight)).A.diagonal()
    with pytest.raises(ValueError, match=r"not stable|round-off"):
        rs.hinf_goal(weight=ct.ss([[pole, 0], [0, -1]], [[1], [1]], [[1, 1]], 0))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weight": 1 / s**2}, "double integrator"),
        ({"weight": 1 / (s * (s - 1))}, "not stable"),
        ({"weight": 1 / (s**2 + 1)}, "not stable"),
        ({"weight": s + 1}, "improper"),
        ({"weight": ct.tf(1, [1, -1.9, 0.9], 1)}, "round-off"),
        ({"target": 1 / s}, "target has an integrator"),
        ({"loop": "S", "inputs": 0}, "pass it or them"),
    ],
)
def test_a_bad_goal_is_refused_when_it_is_made(arguments, words):
    with pytest.raises(ValueError, match=words):
        rs.hinf_goal(**arguments)


@pytest.mark.parametrize(
    ("K", "goal", "words"),
    [
        (1.0, rs.hinf_goal(loop="S", weight=1 / s), "nothing cancels"),
        (1 / (s + 1e-15), rs.hinf_goal(loop="S", weight=1 / s), "nothing cancels"),
        (1 / s, rs.hinf_goal(loop="T", weight=1 / s), "nothing cancels"),
        (1 / s, rs.hinf_goal(loop="KS", weight=1 / s), "nothing cancels"),
        (1 / s, rs.hinf_goal(loop="T", weight=1 / s, target=1 - 1e-16), "less its target"),
        (1 / s, rs.hinf_goal(loop="S", weight=ct.tf(1, [1, -1], 0.1)), "time base"),
        (1 / s, rs.hinf_goal(loop="S", weight=[1, 2]), "give it 1"),
        (1 / s, rs.hinf_goal(loop="S", target=[[1], [2]]), "give target 1 output and"),
        (1 / s, rs.h2_goal(loop="S"), "feedthrough.*rolls off"),
        (1 / s, rs.h2_goal(loop="T", target=1), "feedthrough"),
        (1.0, rs.h2_goal(loop="KS"), "give the controller states"),
    ],
)
def test_a_goal_that_cannot_be_finite_is_refused(K, goal, words):
    with pytest.raises(ValueError, match=words):
        require_finite(wired(LAG, K), goal)


def test_goals_that_can_be_finite_pass():
    for sys, K, goal in (
        (LAG, 1.0, rs.h2_goal(loop="T")),
        (LAG, 1.0, rs.h2_goal(loop="S", weight=LAG)),
        (LAG, LAG, rs.h2_goal(loop="KS")),
        (LAG.sample(0.1), 1.0, rs.h2_goal(loop="S")),
    ):
        require_finite(wired(sys, K), goal)
        assert rs.check_goals(sys, K, goal).met


def test_an_integrator_with_a_late_input_does_not_cancel():
    plant, goal = wired(LAG, 1 + 1 / s), rs.hinf_goal(loop="S", weight=1 / s)
    with pytest.raises(ValueError, match="late or fallible"):
        goal_plant(with_links(plant, None, 0.1, False), goal)
    late = with_links(plant, None, [[0, 0], [0.1, 0.1]], False)
    assert_same(judged(late, goal), judged(replace(late, links=None), goal))
