"""Reports of goals, against slycot and against dense sampling of the true loop."""

from itertools import product

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from true_loops import loops, on_edge, peak, random_plant, response

import robsparse as rs

s = ct.tf("s")
LAG = ct.tf(1, [1, 1])


def closed(sys, K):
    return sys.lft(-ct.ss([], [], [], K, sys.dt), *K.shape)


def norms(sys):
    return ct.norm(sys, 2, method="slycot"), ct.linfnorm(sys, 1e-10)[0]


def assert_brackets(row, sampled, tol=0.02):
    """The bound is above all that was sampled, and within the tolerance of what is attained."""
    assert row.met
    assert sampled * (1 - 1e-3) <= row.attained <= row.bound <= row.attained * (1 + tol)
    assert sampled <= row.bound


@pytest.mark.parametrize(("seed", "dt"), list(product(range(3), (0, 0.1))))
def test_without_uncertainty_the_bounds_are_the_norms(seed, dt):
    rng = np.random.default_rng(seed)
    sys, K = random_plant(rng, n=5, dt=dt, direct=0.3), 0.03 * rng.standard_normal((2, 2))
    weight = ct.tf(1, [1, 0.5], dt)
    report = rs.check_goals(sys, K, [rs.h2_goal(weight=weight), rs.hinf_goal(weight=weight)])
    expected = norms(ct.append(*[ct.ss(weight)] * 2) * closed(sys, K))
    assert report.verify()
    for row, norm in zip(report, expected, strict=True):
        assert row.nominal == row.attained == pytest.approx(norm, rel=1e-7)
        assert_brackets(row, norm, 1e-5)


@pytest.mark.parametrize(
    ("sys", "K", "goal", "norm"),
    [
        (LAG, 1e8, rs.hinf_goal(), 1 / (1 + 1e8)),
        (LAG, 1e8, rs.h2_goal(loop="T"), 1e8 / np.sqrt(2 + 2e8)),
        (LAG, 1e4, rs.hinf_goal(loop="S"), 1),
        (1 / (s - 1), 2.0, rs.hinf_goal(loop="S"), 1),  # all-pass
        (1 / (s**2 + 2e-7 * s), 1.0, rs.hinf_goal(), 1 / 2e-7),
        (1 / (s**2 + 2e-7 * s), 1.0, rs.h2_goal(), (1 / 4e-7) ** 0.5),
        (LAG, 0.0, rs.hinf_goal(loop="KS"), 0),
        (LAG, 0.0, rs.h2_goal(loop="T"), 0),
        (LAG, 1 + 1 / s, rs.h2_goal(loop="S", weight=1 / s), 0.5**0.5),
        (LAG, 1 + 1 / s, rs.hinf_goal(loop="S", weight=1 / (s + 1e-9)), 1),
        (ct.tf([2, 1], [1, 1]), 3.0, rs.hinf_goal(loop="T"), 6 / 7),
    ],
)
def test_hard_loops_have_tight_bounds(sys, K, goal, norm):
    report = rs.check_goals(sys, K, goal)
    assert report.verify()
    assert norm * (1 - 1e-8) <= report[0].bound <= norm * (1 + 1e-4)


def test_a_response_that_equals_its_target():
    report = rs.check_goals(LAG, 1.0, [rs.hinf_goal(loop="T", target=1 / (s + 2), limit=1e-6)])
    assert report.verify()


def test_a_stiff_observer():
    rng = np.random.default_rng(0)
    sys = random_plant(rng, n=6, d=1, m=1, z=1, q=1)
    (A, B, C, _), cheap = ct.ssdata(sys), 1e-8
    F = B[:, 1:].T @ la.solve_continuous_are(A, B[:, 1:], C[:1].T @ C[:1], cheap) / cheap
    L = la.solve_continuous_are(A.T, C[1:].T, B[:, :1] @ B[:, :1].T, cheap) @ C[1:].T / cheap
    K = ct.ss(A - B[:, 1:] @ F - L @ C[1:], L, F, 0)
    points = 1j * np.geomspace(1e-3, 1e6, 3000)
    true = loops(response(sys, points), response(K, points), -1)
    report = rs.check_goals(sys, K, [rs.hinf_goal(loop=loop) for loop in true])
    for row, found in zip(report, true.values(), strict=True):
        assert_brackets(row, peak(found), 1e-4)


def uncertain_plant(rng, dt):
    sys = random_plant(rng, d=1, z=1, dt=dt)
    a, b = rs.ureal("a", 0, plusminus=0.1), rs.ureal("b", 1, percent=20)
    change = np.outer(rng.uniform(-1, 1, 3), rng.uniform(-1, 1, 3))
    return rs.uss(
        sys.A + a * change, sys.B @ rs.umat([[1, 0, 0], [0, b, 0], [0, 0, 1]]), sys.C, 0, dt
    )


@pytest.mark.parametrize(("seed", "dt"), [(0, 0), (1, 0.1)])
def test_no_goal_is_beyond_its_bound_for_any_parameters_or_lost_link(seed, dt):
    rng = np.random.default_rng(seed)
    usys, K = uncertain_plant(rng, dt), np.diag(rng.uniform(0.02, 0.08, 2))
    goals = [rs.h2_goal(), rs.hinf_goal(), rs.hinf_goal(loop="Si", limit=3)]
    goals += [rs.pole_goal(decay=0.05, damping=0.01), rs.margin_goal(gain_db=2)]
    report = rs.check_goals(usys, K, goals, survive=True, effort=0.1)
    assert report.verify()
    points = on_edge(np.geomspace(0.01, np.pi / (dt or 0.01), 200), dt)
    figures = []
    for a, b in product(np.linspace(-0.1, 0.1, 5), np.linspace(0.8, 1.2, 3)):
        sys = usys.subs(a=a, b=b)
        P = response(sys, points)
        for gain in (K, K * [1, 0], K * [0, 1]):
            Si, poles = loops(P, response(gain, points), -1)["Si"], closed(sys, gain).poles()
            poles = np.log(poles) / dt if dt else poles
            disk = 1 / abs(np.linalg.eigvals(Si - np.eye(2) / 2)).max()
            least = -(poles.real / abs(poles)).max(), -poles.real.max(), disk
            figures.append([*norms(closed(sys, gain)), peak(Si), *least])
    for row, sampled in zip(report[:3], np.max(figures, axis=0), strict=False):
        assert_brackets(row, sampled, 0.02 if row.limit is None else 1)
    for row, sampled in zip(report[3:], np.min(figures, axis=0)[3:], strict=True):
        assert row.limit <= row.bound <= row.attained <= sampled * (1 + 1e-3)
        assert row.bound <= sampled

    where = report[0].parameters
    kept = {None: [1, 1], "u[1] from y[1]": [0, 1], "u[2] from y[2]": [1, 0]}[
        where.pop("lost", None)
    ]
    assert norms(closed(usys.subs(**where), K * kept))[0] == pytest.approx(report[0].attained)


@pytest.mark.parametrize(("constant", "dt"), list(product((False, True), (0, 0.1))))
def test_a_block_on_the_controls_acts_on_a_load_too(constant, dt):
    rng = np.random.default_rng(3)
    sys, K = random_plant(rng, d=1, m=1, z=1, q=1, dt=dt), np.array([[0.1]])
    D, EA = sys.B[:, 1:], 0.1 * rng.standard_normal((1, 3))
    unc = rs.Uncertainty(D, EA, [[1.0]], 0.4, constant=constant)
    report = rs.check_goals(sys, K, [rs.h2_goal(loop="PS"), rs.hinf_goal(loop="PS")], unc)
    assert report.verify()
    sampled = []
    for delta in np.linspace(-0.4, 0.4, 9):
        P = ct.ss(sys.A + delta * D @ EA, (1 + delta) * D, sys.C[1:], 0, dt)
        sampled.append(norms(P.feedback(K)))
    for row, worst in zip(report, np.max(sampled, axis=0), strict=True):
        assert row.attained == pytest.approx(worst, rel=1e-4)
        assert_brackets(row, worst, 0.02 if constant else 1)


def test_a_delay_and_an_integrator_in_the_weight():
    sys, K = ct.ss(-1, 1, 1, 0), ct.ss(0, 1, 0.8, 0.5)
    goals = [rs.hinf_goal(loop="S"), rs.hinf_goal(loop="S", weight=1 / s)]
    goals.append(rs.h2_goal(loop="S", weight=1 / s))
    network = {"delay": [[0, 0], [0.4, 0.4]], "groups": [[0, 0], [1, 1]]}
    report = rs.check_goals(sys, K, goals, tol=0.1, **network)
    assert report.verify()
    omega = np.geomspace(1e-4, 1e4, 4000)
    delays = np.linspace(0, 0.4, 9)[:, None]
    S = abs(1 / (1 + (sys * K)(1j * omega) * np.exp(-1j * omega * delays)))
    squares = (S / omega) ** 2
    areas = ((squares[:, 1:] + squares[:, :-1]) / 2) @ np.diff(omega) / np.pi
    for row, sampled in zip(report, (S.max(), (S / omega).max(), areas.max() ** 0.5), strict=True):
        assert_brackets(row, sampled, 0.1)
    assert list(report[0].parameters["delays"].values()) == [0.4]


def test_delays_in_samples():
    sys = ct.tf(0.2, [1, -0.8], 0.1)
    report = rs.check_goals(sys, 0.9, [rs.h2_goal(loop="S"), rs.hinf_goal(loop="S")], delay=3)
    late = [ct.feedback(1, 0.9 * sys * ct.tf(1, [1] + k * [0], 0.1)) for k in range(4)]
    assert report.verify()
    for row, sampled in zip(report, np.max([norms(ct.ss(S)) for S in late], axis=0), strict=True):
        # An H2 bound takes the worst delay at each frequency, and so is not tight.
        assert_brackets(row, sampled, 0.2 if row is report[0] else 0.02)
        assert row.parameters == {"delays": {"u[0] from y[0]": 3}}


@pytest.mark.parametrize("norm", [rs.hinf_goal, rs.h2_goal])
@pytest.mark.parametrize("room", [-1e-3, 1e-3])
def test_a_limit_within_the_tolerance_of_the_worst_case_is_decided(norm, room):
    k, c = rs.ureal("k", 1, percent=30), rs.ureal("c", 0.4, percent=20)
    usys = rs.uss([[0, 1], [-k, -c]], [[0], [1]], [[1, 0]], 0)
    worst = norms(usys.subs(k=0.7, c=0.32).feedback(0.5))[norm is rs.hinf_goal]
    report = rs.check_goals(usys, 0.5, norm(limit=worst * (1 + room)))
    assert report.met == report.verify() == (room > 0)
    assert worst <= report[0].bound <= 1.02 * worst
    assert (report[0]._shortfall <= 1) == report.met


def test_each_plant_of_a_list_counts():
    plants = [1 / (s + 2), 1 / (s + 1) ** 2, 1 / (s + 3)]
    report = rs.check_goals(plants, 1.0, [rs.hinf_goal(), rs.pole_goal(max_frequency=3.5)])
    assert [row.parameters for row in report] == [{"plant": 1}, {"plant": 2}]
    assert [row.attained for row in report] == pytest.approx([0.5, 4])
    assert [row.met for row in report] == [True, False]
    assert "sys[2]" in report[1].reason


EVERY_KIND = [rs.h2_goal(), rs.hinf_goal(limit=9), rs.pole_goal(), rs.margin_goal(gain_db=1)]
UNSTABLE = ct.ss(1, 1, 1, 0)


@pytest.mark.parametrize(
    ("sys", "K", "options", "words"),
    [
        (UNSTABLE, 0.5, {}, "the nominal loop is not stable"),
        (ct.ss(0, 1, 1, 0), 0.0, {}, "the nominal loop is not stable"),
        (ct.ss(-1, 1, 1, 1), -1.0, {}, "ill-posed"),
        (UNSTABLE, 2.0, {"survive": True}, "without the link u[0] from y[0]"),
        (UNSTABLE, 2.0, {"delay": 0.7}, "delays in range make the loop unstable"),
        (UNSTABLE, 2.0, {"unc": rs.Uncertainty(1, 1, rho=1.5)}, "not stable at unc"),
        (rs.uss(rs.ureal("a", 1, plusminus=2), 1, 1, 0), 2.0, {}, "not stable at a="),
        ([LAG, UNSTABLE], 0.5, {}, "on sys[1]"),
    ],
)
def test_an_unstable_loop_meets_no_goal(sys, K, options, words):
    report = rs.check_goals(sys, K, EVERY_KIND, **options)
    assert not report.met
    assert not report.verify()
    assert words in str(report)
    assert "the bounds hold" not in str(report)
    for row in report:
        assert not row.met
        assert words in row.reason
        assert row._shortfall == np.inf


def test_an_infinite_norm_fails_only_its_own_goal():
    goals = [rs.h2_goal(loop="S"), rs.hinf_goal(loop="S", weight=1 / s), rs.hinf_goal()]
    report = rs.check_goals(LAG, 1.0, goals)
    assert [row.bound < np.inf for row in report] == [row.met for row in report] == [0, 0, 1]
    assert "directly" in report[0].reason
    assert "nothing cancels" in report[1].reason


def test_a_parameter_that_one_goal_does_not_see():
    a, b = rs.ureal("a", 1, plusminus=2), rs.ureal("plant", 1, plusminus=0.5)
    usys = rs.uss(-a, [[1, 1]], [[b], [1]], 0)
    goals = [rs.hinf_goal(loop="T"), rs.hinf_goal()]
    assert not any(row.met for row in rs.check_goals(usys, 0.5, goals, feedback="output"))
    report = rs.check_goals([usys, usys], 3.0, goals, feedback="output")
    assert report[1].parameters == {"a": -1, "plant": 1.5, "plant'": 0}
    assert report[1].attained == pytest.approx(0.75)


def test_a_drift_that_no_goal_sees_is_a_named_assumption():
    A, B = [[0, 1], [0, -1]], [[0], [1]]
    speed, position = ct.ss(A, B, [[0, 1]], 0), ct.ss(A, B, np.eye(2), 0)
    report = rs.check_goals(speed, 1.0, [*EVERY_KIND, rs.pole_goal(decay=1.5)])
    assert report.verify()
    assert "assumed: marginal modes" in str(report)
    assert [report[i].nominal for i in (0, 1, 4)] == pytest.approx([0.5, 0.5, 2])
    goals = [rs.hinf_goal(), rs.pole_goal(decay=1.5), rs.hinf_goal(outputs=1)]
    assert [row.met for row in rs.check_goals(position, 1.0, goals)] == [False, False, True]
    assert not rs.check_goals(position, [[0.0, 0.0]], rs.hinf_goal(loop="KS")).met


def test_a_common_angle_that_the_gain_leaves_alone():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.3, 0], [1, -1, 0, -0.5]]
    sys = ct.ss(A, np.eye(4)[:, 2:], np.eye(4)[2:], 0)
    K, T = (
        np.array([[0.5, -0.5, 0.2, 0], [0, 0, 0, 0.1]]),
        np.eye(4)[1:] - [[1, 0, 0, 0], [0] * 4, [0] * 4],
    )
    relative = ct.ss(T @ (sys.A - sys.B @ K)[:, 1:], T @ sys.B, sys.C[:, 1:], 0)
    report = rs.check_goals(sys, K, EVERY_KIND)
    assert report.verify()
    expected = [*norms(relative), -relative.poles().real.max()]
    assert [row.nominal for row in report[:3]] == pytest.approx(expected)
    assert not rs.check_goals(sys, K, rs.hinf_goal(), survive=True).met


def test_a_parameter_in_states_that_stay_at_rest_costs_no_tightness():
    a, b = rs.ureal("a", 1, percent=30), rs.ureal("b", 2, percent=30)
    A = [[0, 1, 0], [-a, -0.4, 1], [0, 0, -b]]
    usys = rs.uss(A, [[0, 0], [1, 1], [0, 0]], [[1, 0, 1], [0, 1, 0]], 0)
    report = rs.check_goals(usys, 0.3, [rs.h2_goal(), rs.hinf_goal()])
    assert report.verify()
    for row, worst in zip(report, norms(ct.ss(1 / (s**2 + 0.7 * s + 0.7))), strict=True):
        assert_brackets(row, worst)
        assert row.parameters == {"a": 0.7, "b": 2}


def test_a_pid_without_gains_is_refused():
    with pytest.raises(TypeError, match="pass it to tune"):
        rs.check_goals(LAG, rs.pid(), None)


def test_the_links_of_a_tuned_pid_are_its_pairs_of_signals():
    design = rs.tune(LAG, rs.pid(1, "PI"), rs.hinf_goal(loop="T", target=LAG), effort=0.1)
    kp, ki = design.kp.item(), design.ki.item()
    (row,) = rs.check_goals(LAG, design, rs.hinf_goal(loop="S", weight=1 / s), delay=0.2, tol=0.1)
    jw = 1j * np.geomspace(1e-4, 1e2, 2000)
    assert_brackets(row, abs(1 / (jw + (kp * jw + ki) * np.exp(-0.2 * jw) / (jw + 1))).max(), 0.1)
