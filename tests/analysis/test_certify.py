import control as ct
import numpy as np
import pytest
from helpers import grid, is_positive, lemma_matrix, norms, random_problem

import robsparse as rs


def nearby(problem, seed):
    return problem.K_ref + 0.02 * np.random.default_rng(seed).standard_normal(problem.K_ref.shape)


@pytest.mark.parametrize("seed", range(8))
def test_without_uncertainty_the_bounds_are_the_norms(seed):
    p = random_problem(seed, blocks=0)
    K = nearby(p, seed)
    c, deviation = rs.certify(p.sys, K, p.K_ref), p.deviation(K)
    assert (c.h2_bound, c.hinf_bound) == pytest.approx(deviation, rel=1e-6)
    relative = np.divide(deviation, norms(p.loop(p.K_ref)))
    assert (c.r2, c.rinf) == pytest.approx(relative, rel=1e-6)
    assert (c.r2_bound, c.rinf_bound) == pytest.approx(relative, rel=1e-6)
    assert c.margin == np.inf


@pytest.mark.parametrize("seed", range(12))
def test_no_sampled_delta_exceeds_a_bound(seed):
    p = random_problem(seed, blocks=1 + seed % 3)
    K = nearby(p, seed)
    p.assert_bounds_hold(K, rs.certify(p.sys, K, p.K_ref, p.unc), samples=40)


@pytest.mark.parametrize("seed", range(8))
def test_witnesses_satisfy_the_papers_lmis(seed):
    p = random_problem(seed, blocks=seed % 4).in_units(rate=37.0, x=[1, 300, 0.01, 5])
    K = nearby(p, seed)
    c = rs.certify(p.sys, K, p.K_ref, p.unc)
    new, old = p.loop(K), p.loop(p.K_ref)
    A = np.block([[old.A, new.A - old.A], [0 * new.A, new.A]])
    B, C = np.vstack([0 * p.Bd, p.Bd]), np.hstack([old.C, new.C - old.C])
    blocks = [(np.vstack([b.D] * 2), np.kron([0, 1], p.reads(b, K)), b.rho) for b in p.unc]
    for witness, gamma in ((c.h2_witness, None), (c.hinf_witness, c.hinf_bound)):
        assert is_positive(witness.X)
        assert is_positive(-lemma_matrix(A, B, C, blocks, witness.X, witness.multipliers, gamma))
    assert np.trace(C @ c.h2_witness.X @ C.T) <= c.h2_bound**2


@pytest.mark.parametrize("seed", range(9))
def test_riccati_bounds_equal_the_lmi_bounds(seed):
    p = random_problem(seed, blocks=1 + seed // 3, n=4 + seed % 2, load=(0.2, 0.8)[seed % 2])
    K = nearby(p, seed)
    c = rs.certify(p.sys, K, p.K_ref, p.unc)
    difference = p.loop(K) - p.loop(p.K_ref)
    unc = [
        rs.Uncertainty(np.vstack([b.D, 0 * b.D]), np.kron([1, 0], p.reads(b, K)), rho=b.rho)
        for b in p.unc
    ]
    assert float(rs.h2_lmi_uncertain(difference, unc)) == pytest.approx(c.h2_bound, rel=1e-3)
    assert float(rs.hinf_lmi_uncertain(difference, unc)) == pytest.approx(c.hinf_bound, rel=1e-3)


@pytest.mark.parametrize("blocks", [1, 3])
def test_margin_is_where_the_proof_ends(blocks):
    p = random_problem(5, blocks)
    margin = rs.certify(p.sys, p.K_ref, p.K_ref, p.unc).margin
    for factor in (0.99, 1.01):
        grown = [rs.Uncertainty(b.D, b.EA, b.EB, b.rho * margin * factor) for b in p.unc]
        c = rs.certify(p.sys, p.K_ref, p.K_ref, grown)
        assert c.certified == (factor < 1)
        assert c.margin == pytest.approx(1 / factor, rel=1e-3)
    assert (c.h2_bound, c.hinf_bound, c.r2_bound, c.r2) == (np.inf, np.inf, np.inf, 0)
    assert "stability is proved for only" in c.reason


def test_scalar_closed_form():
    c = rs.certify(ct.ss(-1, 1, 1, 0), 1, 1, rs.Uncertainty(1, 1, rho=0.5))
    assert c.margin == pytest.approx(4, rel=1e-5)
    assert c.hinf_bound == pytest.approx(1 / 1.5 - 1 / 2, rel=1e-4)


def test_unstable_gain():
    c = rs.certify(ct.ss(1, 1, 1, 0), 0.5, 2)
    assert not c.certified
    assert (c.h2_bound, c.rinf_bound, c.r2, c.rinf, c.margin) == (*[np.inf] * 4, 0)
    assert "NOT certified" in repr(c)


@pytest.mark.parametrize("unc", [None, [], rs.Uncertainty(np.ones(6), np.ones(6), rho=0)])
def test_the_reference_deviates_by_zero(three, unc):
    _, sys, K, _ = three
    c = rs.certify(sys, K, K, unc)
    assert c.certified
    assert (c.h2_bound, c.hinf_bound, c.r2, c.rinf) == (0, 0, 0, 0)


def test_tiny_deviations_keep_their_digits(three):
    _, sys, K, _ = three
    large, small = (rs.certify(sys, K * (1 + step), K) for step in (2**-20, 2**-36))
    assert small.r2_bound * 2**16 == pytest.approx(large.r2_bound, rel=1e-3)
    assert small.rinf_bound * 2**16 == pytest.approx(large.rinf_bound, rel=1e-3)


def test_a_change_that_cancels_to_round_off():
    sys = ct.ss(1, 1, [[0.1], [0.7], [0.3]], 0)
    c = rs.certify(sys, [0, 0, 11 / 3], [1, 1, 1])
    assert c.certified
    assert c.r2_bound < 1e-9


def test_the_papers_reference_loop():
    net, sys, K = grid(10)
    assert norms(ct.feedback(sys, K)) == pytest.approx((0.84975, 3.16228), rel=1e-5)
    assert rs.certify(sys, K, K, rs.link_uncertainty(net, 31, 32, 0.3)).certified
    assert not rs.certify(sys, K, K, rs.link_uncertainty(net, 31, 32, 0.3, on="speed")).certified
