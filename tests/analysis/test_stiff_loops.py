"""Loops whose time scales lie many decades apart, or whose entries cancel."""

import control as ct
import mpmath as mp
import numpy as np
import pytest
from exact import exact_h2, exact_peak

import robsparse as rs

s = ct.tf("s")
ON_RIGHT, BELOW = [(0, 0), (0, 1)], [(0, 1), (0, 0)]
MIXED_SENSITIVITY = [
    (1 / (s + 1), (s / 2 + 1) / (s + 0.01)),
    ((1 - s) / (s + 1) ** 2, (s / 1.5 + 0.25) / (s + 2.5e-5)),
    ((s - 3) / ((s - 1) * (s + 4)), (s / 2 + 0.5) / (s + 1e-3)),
]


pytestmark = pytest.mark.filterwarnings("ignore:connect:FutureWarning")  # from augw


def synthesised(G, weight):
    P = ct.augw(ct.ss(G), ct.ss(weight), ct.ss([], [], [], 1.0))
    return P, ct.hinfsyn(P, 1, 1)[0]


def response(sys, omega):
    A, B, C, D = (mp.matrix(M.tolist()) for M in (sys.A, sys.B, sys.C, sys.D))
    return C * mp.inverse(mp.mpc(0, omega) * mp.eye(A.rows) - A) * B + D


def sampled_rinf(P, K, K_ref):
    """On a grid, with each loop closed frequency by frequency in 50 digits."""
    gains = []
    with mp.workdps(50):
        for omega in np.geomspace(1e-6, 1e3, 100):
            N = response(P, omega)
            loops = (
                N[:2, 0] + N[:2, 1] * N[2, 0] / (1 / response(C, omega)[0] - N[2, 1])
                for C in (K, K_ref)
            )
            own, reference = loops
            gains.append([float(mp.norm(own - reference)), float(mp.norm(reference))])
    return np.divide(*np.max(gains, axis=0))


@pytest.mark.parametrize(("G", "weight"), MIXED_SENSITIVITY)
def test_a_controller_from_hinfsyn_gets_tight_bounds(G, weight):
    P, K = synthesised(G, weight)
    same, weaker = (rs.certify(P, factor * K, K, sign=1) for factor in (1, 0.95))
    assert same.hinf_bound == 0
    truth = sampled_rinf(P, 0.95 * K, K)
    assert truth <= weaker.rinf_bound <= 1.01 * truth
    assert same.verify()
    assert weaker.verify()


def test_a_controller_from_hinfsyn_is_sparsified():
    P, K = synthesised(*MIXED_SENSITIVITY[1])
    design = rs.sparsify(P, K, sign=1, effort=0.1)
    assert design.rinf_bound <= 0.1
    assert design.certificate.verify()


@pytest.mark.parametrize("pole", [0.99999, -0.99999, -1 + 1e-8])
def test_a_sampled_pole_near_the_unit_circle(pole):
    G, Q = ct.ss([[0.5, pole - 0.5], [0, pole]], np.eye(2), np.eye(2), 0, True), [[1, -1], [-1, 1]]
    K = np.array([[1, -1], [-1, 1]]) * ct.dlqr(0.5, 2**0.5, 1, 1)[0] / 2**0.5
    design = rs.sparsify(rs.lqr_plant(G, Q, 1), K, nnz=0)
    assert design.rinf == pytest.approx(0.705806, rel=1e-6)
    assert design.rinf <= design.rinf_bound <= 1.002 * design.rinf
    assert design.certificate.verify()


def test_a_failed_proof_does_not_show_that_no_gain_exists():
    sys, unc = ct.ss(-1, 1, 1, 0), rs.Uncertainty(1, 1, rho=1 - 1e-15)
    with pytest.raises(rs.InfeasibleError, match="The only such gain is zero"):
        rs.sparsify(sys, 1, unc, nnz=0)
    for unstable in ([[0, 1], [0, 0]], [[0.1, 1], [-1, 0]]):
        with pytest.raises(rs.InfeasibleError, match="None exists"):
            rs.sparsify(ct.ss(unstable, [[0], [1]], np.eye(2), 0), [[1, 2]], nnz=0)


@pytest.mark.parametrize(("order", "slowest"), [(14, -4), (10, -7), (24, -4), (30, -7)])
def test_the_peak_of_a_long_companion_form(order, slowest):
    zeros, poles = np.logspace(-1, 1, order), np.logspace(slowest, 1, order)
    lags = ct.tf(np.poly(-zeros), np.poly(-poles))
    assert rs.hinf_norm(lags) == pytest.approx(np.prod(zeros / poles), rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_norms_in_nearly_parallel_coordinates(seed):
    rng, n = np.random.default_rng(seed), 4
    U, _, V = np.linalg.svd(rng.standard_normal((n, n)))
    T = U * np.geomspace(1, 1e4, n) @ V
    A = T * -np.geomspace(1e-2, 10.0 ** (2 * seed), n) @ np.linalg.inv(T)
    sys = ct.ss(A, T @ rng.standard_normal((n, 1)), rng.standard_normal(n) @ np.linalg.inv(T), 0)
    norms = [rs.h2_norm(sys), rs.hinf_norm(sys)]
    assert norms == pytest.approx([exact_h2(sys), exact_peak(sys)], rel=1e-7)


@pytest.mark.parametrize("norm", [rs.h2_norm, rs.hinf_norm])
def test_a_norm_refuses_what_memory_cannot_hold(norm):
    sys = ct.ss(-np.eye(400), np.ones((400, 1)), np.ones((1, 400)), 0)
    with pytest.raises(ValueError, match=r"400 states.*max_memory"):
        norm(sys, max_memory=4e8)


def bounded_chain(rng, step, x=1.0, time=1.0, lag=None):
    """A certificate for two integrators and a lag, with two norm-bounded blocks."""
    A = np.diag(rng.uniform(0.5, 2, 2), 1) - np.diag([0, 0, 1])
    B, C, D, E = np.eye(3)[:, 1:], np.eye(3), np.eye(3)[:, 1:], np.eye(3)[[1, 0]]
    K_ref = ct.lqr(A, B[:, 1:], np.eye(3), 1)[0]
    if lag:
        A = np.block([[A, B[:, 1:]], [np.zeros((1, 3)), -lag]])
        B = np.vstack([B * [1, 0], [0, lag]])
        C, D, E = (np.pad(M, pad) for M, pad in ((C, ON_RIGHT), (D, BELOW), (E, ON_RIGHT)))
    T, rate = np.where(np.arange(len(A)) == 1, x, 1), step or time
    A, B, D = rate * A * T[:, None] / T, rate * B * T[:, None], rate * D * T[:, None]
    sys = ct.ss(A + bool(step) * np.eye(len(A)), B, np.vstack([C[:1], C]) / T, 0, step * time)
    unc = [rs.Uncertainty(D[:, k], E[k] / T, rho=0.05) for k in range(2)]
    return rs.certify(sys, 0.8 * K_ref, K_ref, unc, feedback="output")


@pytest.mark.parametrize(
    ("step", "change"),
    [
        (0, {"x": 1e9}),
        (0.1, {"x": 1e-9}),
        (0, {"time": 1e-9}),
        (0, {"lag": 1e6}),
        (0, {"lag": 1e9, "time": 1e9, "x": 1e-9}),
    ],
)
def test_norm_bounded_proofs_ignore_units_and_a_fast_pole(step, change):
    old, new = (bounded_chain(np.random.default_rng(0), step, **each) for each in ({}, change))
    assert old.certified
    figures = [[c.r2_bound, c.rinf_bound, c.margin] for c in (old, new)]
    assert figures[1] == pytest.approx(figures[0], rel=0.01)
    assert new.verify()


def test_a_tiny_change_to_a_stiff_controller_gets_a_tight_bound():
    P, K = synthesised(*MIXED_SENSITIVITY[1])
    changed = ct.ss(K.A, K.B * (1 + 1e-7 * np.array([[1], [-2], [3]])), K.C, K.D)
    truth = sampled_rinf(P, changed, K)
    assert truth <= rs.certify(P, changed, K, sign=1).rinf_bound <= 1.02 * truth
