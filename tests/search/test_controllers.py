"""Feedthrough, controllers with states, and integrators."""

from itertools import combinations

import control as ct
import numpy as np
import pytest
from helpers import stable_matrix
from uncertain_plants import h2

import robsparse as rs


def hinf(sys):
    """Slycot's own value is off by 1 % beside hinfsyn's pole at -1e8, so take only its place."""
    near = ct.linfnorm(sys, 1e-9)[1]
    omega = np.r_[min(near, 1e12), np.geomspace(1e-3, np.pi / sys.dt if sys.dt else 1e6, 500)]
    points = np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega
    return np.linalg.norm(sys(points, squeeze=False), 2, axis=(0, 1)).max()


def assert_true_figures(design, sys, reference):
    """Against python-control's own closing of the loop."""
    shape = design.controller.noutputs, design.controller.ninputs
    loops = [sys.lft(design.sign * ct.ss(K), *shape) for K in (design.controller, reference)]
    assert design.verify()
    assert design.rinf == pytest.approx(hinf(loops[0] - loops[1]) / hinf(loops[1]), 1e-3, 1e-6)
    assert design.rinf <= design.rinf_bound < np.inf
    if sys.dt or not loops[1].D.any():
        assert design.r2 == pytest.approx(h2(loops[0] - loops[1]) / h2(loops[1]), 1e-4, 1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("paths", ["yu", "yd", "zd", "yu yd zd zu", "yu zu"])
def test_any_feedthrough(paths, dt):
    rng = np.random.default_rng(len(paths))
    A, D = stable_matrix(rng, 4, 1.0), 0.3 * rng.standard_normal((5, 4))
    D *= [[f"{row}{column}" in paths for column in "dduu"] for row in "zzyyy"]
    sys = ct.ss(A, rng.standard_normal((4, 4)), rng.standard_normal((5, 4)), D)
    sys, K = sys.sample(dt) if dt else sys, 0.1 * rng.standard_normal((2, 3))
    design = rs.sparsify(sys, K, nnz=3, effort=0.2)
    assert_true_figures(design, sys, ct.ss([], [], [], K, dt))
    assert ("H-infinity alone" in repr(design)) == ("zd" in paths and not dt)
    assert design.rinf < rs.certify(sys, rs.truncate(K, 0, nnz=3), K).rinf


def test_an_ill_posed_loop_is_refused():
    assert "ill-posed" in rs.certify(ct.ss(-1, 1, 1, 1), -1, 0.1).reason
    plant = rs.uss(-1, 1, 0.1, rs.ureal("d", 0, plusminus=1.5))
    assert "ill-posed" in rs.certify(plant, 1, 1, feedback="output").reason


def lqg_problem(seed, sensors=5, n=6):
    rng = np.random.default_rng(seed)
    A, B, C = (
        stable_matrix(rng, n, -0.1),
        rng.standard_normal((n, 2)),
        rng.standard_normal((sensors, n)),
    )
    D = np.zeros((n + 2 + sensors, n + sensors + 2))
    D[n : n + 2, -2:], D[n + 2 :, n:-2] = np.eye(2), np.eye(sensors)
    sys = ct.ss(A, np.c_[np.eye(n, n + sensors), B], np.r_[np.eye(n + 2, n), C], D)
    F = ct.lqr(A, B, np.eye(n), np.eye(2))[0]

    def lqg(used):
        L = np.zeros((n, sensors))
        L[:, used] = ct.lqe(A, np.eye(n), C[used], np.eye(n), np.eye(len(used)))[0]
        return ct.ss(A - B @ F - L @ C, L, F, 0)

    return sys, lqg


@pytest.mark.parametrize(("seed", "count"), [(0, 2), (1, 3), (2, 2), (3, 1), (4, 4), (5, 2)])
def test_lqg_finds_the_best_sensors(seed, count):
    sys, lqg = lqg_problem(seed)
    reference = lqg(list(range(5)))
    design = rs.sparsify(sys, reference, groups="sensors", nnz=count, lambda1=0)
    assert_true_figures(design, sys, reference)
    best = min(h2(sys.lft(-lqg(list(used)), 2, 5)) for used in combinations(range(5), count))
    assert design.r2**2 <= 1.02 * ((best / h2(sys.lft(-reference, 2, 5))) ** 2 - 1)
    assert design.controller.B.any(axis=0).sum() == design.nnz == count


@pytest.mark.parametrize("synthesis", [ct.h2syn, lambda *args: ct.hinfsyn(*args)[0]])
def test_synthesised_controllers(synthesis):
    sys = lqg_problem(7, sensors=3, n=4)[0]
    reference = synthesis(sys, 3, 2)
    design = rs.sparsify(sys, reference, groups="sensors", nnz=2, sign=1, effort=0.2)
    assert_true_figures(design, sys, reference)
    assert design.rinf < 1


def test_controllers_of_different_orders():
    sys, lqg = lqg_problem(7, sensors=3, n=4)
    full = lqg([0, 1, 2])
    small = ct.balred(full, 3)
    for K, K_ref in ((small, full), (full, small)):
        S, S_ref = (sys.lft(-C, 2, 3) for C in (K, K_ref))
        assert rs.certify(sys, K, K_ref).r2 == pytest.approx(h2(S - S_ref) / h2(S_ref))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_pi_loops_keep_their_integrators(dt):
    P = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.3], [0.2, 1]], np.eye(2), 0)
    C = ct.tf([[[2, 1], [0.2, 0.1]], [[0.1, 0.1], [1, 0.5]]], [[[1, 0]] * 2] * 2)
    P, C = (P.sample(dt), ct.ss(C).sample(dt)) if dt else (P, C)
    design = rs.sparsify(P, C, nnz=6 + 2 * bool(dt), effort=0.2)
    response = ct.step_response(ct.feedback(P * design.controller, np.eye(2)), 200)
    np.testing.assert_allclose(response.outputs[:, :, -1], np.eye(2), atol=1e-7)
    assert design.r2 < 0.2
    assert any(name.startswith("xk[") for name in design.links)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_integral_action(dt):
    sys = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    sys, C = sys.sample(dt) if dt else sys, np.array([[1.0, 0]])
    K = ct.lqr(sys, np.eye(3), 1, integral_action=C)[0]
    plant = rs.lqr_plant(sys, np.eye(3), 1, integral_action=C)
    for given in (sys, plant):
        design = rs.sparsify(given, K, nnz=2, integral_action=C)
        assert design.K.shape == (1, 3)
        assert design.closed_loop.dcgain()[0, 0] == pytest.approx(0, abs=1e-12)
