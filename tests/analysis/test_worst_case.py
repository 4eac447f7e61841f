import control as ct
import numpy as np
import pytest
from helpers import norms, random_deltas, random_problem

import robsparse as rs


@pytest.mark.parametrize("seed", range(6))
def test_it_attains_what_it_reports_and_beats_sampling(seed):
    p = random_problem(seed, blocks=1 + seed % 2, load=0.7)
    K = 0.97 * p.K_ref
    worst, c = rs.worst_case(p.sys, K, p.K_ref, p.unc), rs.certify(p.sys, K, p.K_ref, p.unc)
    h2, hinf = norms(p.loop(p.K_ref))
    assert worst.stable
    assert p.deviation(K, worst.delta_h2)[0] / h2 == pytest.approx(worst.r2)
    assert p.deviation(K, worst.delta_hinf)[1] / hinf == pytest.approx(worst.rinf)
    for block, delta in zip(2 * p.unc, worst.delta_h2 + worst.delta_hinf, strict=True):
        assert np.linalg.norm(delta, 2) <= block.rho * (1 + 1e-12)
    rng = np.random.default_rng(seed)
    sampled = np.max([p.deviation(K, random_deltas(rng, p.unc)) for _ in range(60)], axis=0)
    assert sampled[0] / h2 <= worst.r2 * (1 + 1e-6) <= c.r2_bound * (1 + 1e-6)
    assert sampled[1] / hinf <= worst.rinf * (1 + 1e-6) <= c.rinf_bound * (1 + 1e-6)


def test_it_finds_a_destabilising_matrix():
    sys = ct.ss(-np.diag([1, 5, 5, 5]), np.eye(4), np.eye(4), 0)
    worst = rs.worst_case(sys, 0 * sys.A, 0 * sys.A, rs.Uncertainty(np.eye(4), np.eye(4), rho=1.02))
    assert (worst.stable, worst.r2, worst.rinf) == (False, np.inf, np.inf)
    assert np.linalg.norm(worst.delta_h2, 2) <= 1.02 + 1e-12
    assert np.linalg.eigvals(sys.A + worst.delta_h2).real.max() >= -1e-12


def test_a_repeated_parameter_stays_a_multiple_of_the_identity():
    sys, zero = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), np.zeros((2, 2))
    rotation = {"D": np.eye(2), "EA": [[0, 1], [-1, 0]], "rho": 2}
    assert not rs.worst_case(sys, zero, zero, rs.Uncertainty(**rotation)).stable
    worst = rs.worst_case(sys, zero, zero, rs.Uncertainty(**rotation, repeated=True))
    assert worst.stable
    np.testing.assert_allclose(abs(worst.delta_h2), 2 * np.eye(2), atol=1e-12)


def test_without_uncertainty_it_is_the_nominal_deviation():
    sys = ct.ss(1, 1, 1, 0)
    worst, c = rs.worst_case(sys, 3, 2, None), rs.certify(sys, 3, 2)
    assert (worst.r2, worst.rinf) == pytest.approx((c.r2, c.rinf))
    assert not rs.worst_case(sys, 0, 2, None).stable
