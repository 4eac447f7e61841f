import control as ct
import numpy as np
import pytest
from helpers import norms, stable_matrix

import robsparse as rs

H2 = (rs.h2_norm, lambda sys: rs.h2_lmi_uncertain(sys).bound)
HINF = (rs.hinf_norm, lambda sys: rs.hinf_lmi_uncertain(sys).bound)


@pytest.mark.parametrize("seed", range(25))
def test_norms_match_slycot(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 60 if seed % 5 == 0 else 9), *rng.integers(1, 4, 2)
    A = stable_matrix(rng, n, 10 ** rng.uniform(-4, 0))
    sys = ct.ss(A, rng.standard_normal((n, m)), rng.standard_normal((p, n)), 0)
    assert (rs.h2_norm(sys), rs.hinf_norm(sys)) == pytest.approx(norms(sys), rel=1e-7)


@pytest.mark.parametrize("norm", H2)
def test_nearly_uncontrollable_system(norm):
    poles = np.arange(1, 21)
    sys = ct.ss(-np.diag(poles), np.ones((20, 1)), np.ones((1, 20)), 0)
    assert norm(sys) == pytest.approx(np.sum(1 / np.add.outer(poles, poles)) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("norm", HINF)
def test_very_fast_system(norm):
    sys = ct.ss(np.diag([-3e12, -2e12]), [[0], [1]], [[-1, 2]], 0)
    assert norm(sys) * 1e12 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("norm", HINF)
@pytest.mark.parametrize("rate", [1e-6, 1, 1e8])
def test_time_scale(norm, rate):
    A = rate * np.array([[0, 1, 0], [-1, -0.1, 1], [0, 0, -2]])
    sys = ct.ss(A, rate * np.array([[0], [1], [1]]), [[1, 0, 0]], 0)
    assert norm(sys) == pytest.approx(14.163567, rel=1e-4)


@pytest.mark.parametrize("norm", H2 + HINF)
@pytest.mark.parametrize(
    "A", [[[0.1, -1, 0], [1, 0.1, 0], [0, 0, -0.28]], [[0, 1, 0], [-1, 0, 0], [0, 0, -1]]]
)
def test_unstable_modes_count_even_if_hidden(norm, A):
    assert norm(ct.ss(A, [[0], [0], [1]], [[0, 0, 1]], 0)) == np.inf


@pytest.mark.parametrize("norm", H2 + HINF)
def test_no_path_from_input_to_output(norm):
    assert norm(ct.ss(-np.eye(2), [[1], [0]], [[0, 1]], 0)) == 0


@pytest.mark.parametrize("norm", H2 + HINF)
def test_a_response_that_cancels(norm):
    sys = ct.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    assert 0 <= norm(sys - sys) < 1e-5


def test_the_tallest_of_many_sharp_peaks_is_found():
    omega, gains = np.arange(1.0, 31), np.ones(30)
    damping = np.full(30, 1e-5)
    damping[17], gains[17] = 2e-5, 2.5  # not among the sharpest, and only a little taller
    A = np.kron(np.diag(omega), [[0, 1], [-1, 0]]) - np.diag(np.repeat(damping, 2))
    sys = ct.ss(A, np.tile([1, 0], 30)[:, None], np.kron(gains, [1, 0]), 0)
    assert rs.hinf_norm(sys) == pytest.approx(2.5 / 4e-5, rel=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_feedthrough(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 7), *rng.integers(1, 4, 2)
    B, C, D = (rng.standard_normal(shape) for shape in ((n, m), (p, n), (p, m)))
    sys = ct.ss(stable_matrix(rng, n), B, C, D * 10 ** rng.uniform(-1, 2))
    assert rs.hinf_norm(sys) == pytest.approx(ct.linfnorm(sys, 1e-10)[0], rel=1e-7)
    assert rs.h2_norm(sys) == np.inf


@pytest.mark.parametrize(
    ("sys", "h2", "hinf"),
    [
        (ct.feedback(1, ct.tf(4, [1, 1, 0])), np.inf, 2.283153),
        (ct.tf([1, 0], [1, 1]), np.inf, 1),
        (ct.tf([[[1], [0]], [[0], [3]]], [[[1, 2], [1]], [[1], [1, 2]]]), 10**0.5 / 2, 1.5),
        (ct.tf(-2, 1), np.inf, 2),
        (ct.tf(0, 1), 0, 0),
        (ct.tf(1, [1, 0]), np.inf, np.inf),
    ],
)
def test_transfer_functions(sys, h2, hinf):
    assert (rs.h2_norm(sys), rs.hinf_norm(sys)) == pytest.approx((h2, hinf), rel=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="improper"):
        rs.hinf_norm(ct.tf("s"))
    assert rs.h2_lmi_uncertain(ct.ss(-1, 1, 1, 1)).bound == np.inf
