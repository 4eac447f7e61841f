"""Discrete time, through norms, proofs and designs."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import uncertain_plants as plants
from helpers import norms, random_deltas, random_problem, stable_matrix
from uncertain_plants import h2, true_worst

import robsparse as rs


def hinf(sys):
    return ct.linfnorm(sys, 1e-9)[0]


@pytest.mark.parametrize("seed", range(4))
def test_norms_and_lemmas(seed):
    rng = np.random.default_rng(seed)
    A = la.expm(0.5 * stable_matrix(rng, 3)) * (seed > 0) + (seed == 0) * np.eye(3, k=1)
    sys = ct.ss(
        A, *(rng.standard_normal(s) for s in ((3, 2), (2, 3), (2, 2))), [True, 0.1][seed % 2]
    )
    expected = h2(sys), hinf(sys)
    assert (rs.h2_norm(sys), rs.hinf_norm(sys)) == pytest.approx(expected, rel=1e-6)
    lemmas = rs.h2_lmi_uncertain, rs.hinf_lmi_uncertain
    assert [lemma(sys).bound for lemma in lemmas] == pytest.approx(expected, rel=1e-3)
    unc = rs.Uncertainty(np.eye(3, 1), np.eye(1, 3), rho=0.05)
    for lemma, norm in zip(lemmas, (h2, hinf), strict=True):
        ends = [ct.ss(A + s * unc.D @ unc.EA, sys.B, sys.C, sys.D, sys.dt) for s in (-0.05, 0.05)]
        assert max(map(norm, ends)) <= lemma(sys, unc).bound < 2 * norm(sys)


def euler(problem, dt):
    sys, n = problem.sys, len(problem.A)
    unc = [rs.Uncertainty(dt * b.D, b.EA, b.EB, b.rho) for b in problem.unc]
    return ct.ss(np.eye(n) + dt * sys.A, dt * sys.B, sys.C, sys.D, dt), unc


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_for_sampled_perturbations(seed):
    p, rng = random_problem(seed, blocks=1 + seed % 2, load=0.3), np.random.default_rng(0)
    sys, unc = euler(p, 0.05)
    design = rs.sparsify(sys, p.K_ref, unc, nnz=4, effort=0.2)
    assert design.verify()
    assert design.controller.dt == design.closed_loop.dt == 0.05

    def loop(*args):
        S = p.loop(*args)
        return ct.ss(np.eye(4) + 0.05 * S.A, 0.05 * S.B, S.C, 0, 0.05)

    for _ in range(10):
        found = norms(loop(design.K, random_deltas(rng, p.unc)) - loop(p.K_ref))
        assert found[0] <= design.h2_bound
        assert found[1] <= design.hinf_bound
    assert rs.worst_case(sys, design.K, p.K_ref, unc).r2 <= design.r2_bound


def test_fast_sampling_tends_to_continuous_time():
    p = random_problem(1)
    sys, unc = euler(p, 1e-7)
    slow, fast = (
        rs.sparsify(s, p.K_ref, u, nnz=4, effort=0.2) for s, u in ((p.sys, p.unc), (sys, unc))
    )
    assert (fast.r2_bound, fast.rinf_bound) == pytest.approx((slow.r2_bound, slow.rinf_bound), 0.02)
    same = rs.certify(sys, slow.K, p.K_ref, unc)
    assert (same.r2_bound, same.rinf_bound) == pytest.approx((slow.r2_bound, slow.rinf_bound), 1e-3)


def test_a_deadbeat_reference():
    A, B = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 0.0]]), np.eye(3, 1, -2)
    sys, K = ct.ss(A, B, np.eye(3), 0, True), np.array([[1.0, 3, 2]])
    assert not np.linalg.matrix_power(A - B @ K, 3).any()
    assert rs.sparsify(sys, K, nnz=3).r2_bound == 0
    design = rs.sparsify(sys, K, nnz=2)
    reference = ct.feedback(sys, K)
    assert design.r2 == pytest.approx(h2(ct.feedback(sys, design.K) - reference) / h2(reference))


def test_decenters_problem():
    """Pedroso and Batista publish 63.98 on this pattern."""
    g = np.random.RandomState(1)
    A, B, Q, R, E = (g.rand(c, r).T for r, c in ((10, 10), (10, 6), (10, 10), (6, 6), (6, 10)))
    sys, Q, R = ct.ss(A, B, np.eye(10), 0, True), Q @ Q.T, R @ R.T
    plant, (K, S, _) = rs.lqr_plant(sys, Q, R, Bd=np.eye(10)), ct.dlqr(sys, Q, R)
    for mask, target in ((E > 0.5, 63.80), (None, 51.7)):
        design = rs.sparsify(plant, K, nnz=32, mask=mask, lambda1=0)
        F = design.K
        cost = np.trace(la.solve_discrete_lyapunov((A - B @ F).T, Q + F.T @ R @ F))
        assert cost <= target
        assert design.r2**2 == pytest.approx(cost / np.trace(S) - 1)


def test_a_sampled_uncertain_pendulum():
    sys, Q = plants.pendulum(5).sample(0.02), np.diag([1.0, 0, 1, 0])
    plant, K = rs.lqr_plant(sys, Q, 1), ct.dlqr(sys.nominal, Q, 1)[0]
    proof = rs.certify(plant, K, K, tol=0.05)
    for norm, bound in ((h2, proof.r2_bound), (hinf, proof.rinf_bound)):
        truth = true_worst(plant, K, K, 7, norm)
        assert truth <= bound <= 1.1 * truth


def test_different_time_bases_are_named():
    sys = ct.ss(0.5, 1, 1, 0, 0.1)
    for K in (ct.ss(0.1, 1, 0.1, 0, 0.2), ct.ss([], [], [], 0.1, 0.2)):
        with pytest.raises(ValueError, match=r"dt=0\.1.*dt=0\.2"):
            rs.sparsify(sys, K)
    with pytest.raises(ValueError, match="continuous"):
        rs.bilinear_solve(sys, 0.1)
