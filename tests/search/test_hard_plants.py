"""Small plants with the traits that make real ones hard."""

import numpy as np
import pytest
import scipy.linalg as la
from helpers import lqr_problem

import robsparse as rs


def beam(damping):
    modes = [[[0, 1], [-(w**2), -2 * damping * w]] for w in (1, 9, 40)]
    return la.block_diag(*modes), np.tile([[0], [1]], (3, 1))


def hidden_modes():
    """The disturbance reaches only two of the states, so most entries have no effect on S."""
    A = la.block_diag([[0, 1], [-1, 0.2]], [[0, 1], [0, 0]], [[0.3]])
    return A, [[0, 0], [1, 0], [0, 0], [0, 1], [0, 1]], [[0], [1], [0], [0], [0]]


def slow_and_fast():
    A = [[-1e-4, 1, 0, 0], [0, -1, 30, 0], [0, 0, -1e3, 0], [0, 1, 0, -1e-3]]
    return A, [[0, 0], [0, 0.1], [1e3, 0], [0, 1e-3]]


def badly_scaled():
    x = np.array([1e-3, 1e3, 1, 1e2])
    A = np.array([[0.1, 1, 0, 0], [-4, 0, 1, 0], [0, 0, -2, 1], [1, 0, 0, -5]])
    return A * x / x[:, None], np.array([[0, 0], [1, 0], [0, 0], [0, 1]]) / x[:, None]


PLANTS = {
    "undamped": beam(1e-7),
    "hidden modes": hidden_modes(),
    "stiff": slow_and_fast(),
    "badly scaled": badly_scaled(),
    "repeated poles": (np.eye(4, k=1) - np.eye(4), [[0, 1e-4], [0, 0], [0, 0], [1e-4, 0]]),
    "twin actuators": ([[0, 1, 0], [2, 0, 1], [0, 0, -1]], [[0, 0], [1, 1], [0, 0]]),
    "idle actuator": ([[0, 1], [1, 0]], [[0, 0], [1, 0]]),
}


@pytest.mark.parametrize("actuator", [0, 0.1])
@pytest.mark.parametrize("name", PLANTS)
def test_half_the_entries_can_go(name, actuator):
    p = lqr_problem(*PLANTS[name], actuator=actuator)
    design = rs.sparsify(p.sys, p.K_ref, p.unc, nnz=p.K_ref.size // 2, effort=0.2)
    p.assert_bounds_hold(design.K, design, samples=6)
    assert abs(design.K).max() < 1e3 * abs(p.K_ref).max()
    worst = rs.worst_case(p.sys, design.K, p.K_ref, p.unc)
    assert worst.rinf <= design.rinf_bound <= 1.5 * worst.rinf + 1e-8


def test_entries_that_s_cannot_feel_keep_their_modes_stable():
    p = lqr_problem(*hidden_modes())
    design = rs.sparsify(p.sys, p.K_ref, nnz=5)
    assert design.r2_bound < 1e-3
    assert design.closed_loop.poles().real.max() < -0.05


def test_a_chain_of_integrators_needs_every_entry():
    p = lqr_problem(np.eye(3, k=1), [[0], [0], [1]])
    with pytest.raises(rs.InfeasibleError, match="the nearest has 3"):
        rs.sparsify(p.sys, p.K_ref, nnz=2, effort=0.2)


def test_the_fewest_entries_that_stabilise_unstable_subsystems():
    rng = np.random.default_rng(0)
    A = np.diag([1, 2, 3, -1, -2, -3]) + 0.1 * rng.standard_normal((6, 6))
    p = lqr_problem(A, np.vstack([np.eye(3), np.ones((3, 3))]))
    p.assert_bounds_hold((d := rs.sparsify(p.sys, p.K_ref, nnz=3, lambda1=0)).K, d)


def test_a_mask_that_destabilises_the_reference():
    p = lqr_problem([[1, 3], [3, 1]], np.eye(2))
    p.K_ref = np.array([[2.0, 3], [3, 2]])
    assert not rs.certify(p.sys, np.eye(2) * p.K_ref, p.K_ref).certified
    design = rs.sparsify(p.sys, p.K_ref, nnz=2, mask=np.eye(2))
    p.assert_bounds_hold(design.K, design)
