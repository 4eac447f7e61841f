"""Algorithm 1 on plants in SI units."""

import control as ct
import numpy as np
import pytest

import robsparse as rs


def pendulum():
    M, m, b, length, inertia, g = 0.5, 0.2, 0.1, 0.3, 0.006, 9.8
    J, ml = inertia + m * length**2, m * length
    p = inertia * (M + m) + M * ml * length
    A = [[0, p, 0, 0], [0, -J * b, ml**2 * g, 0], [0, 0, 0, p], [0, -ml * b, ml * g * (M + m), 0]]
    sys = ct.ss(np.array(A) / p, np.array([[0], [J], [0], [ml]]) / p, np.eye(4)[::2], 0)
    K = ct.lqr(sys, np.diag([5000, 0, 100, 0]), 1)[0]
    return sys, K, rs.Uncertainty(-sys.B, [0, 1, 0, 0], rho=0.05)


def motor():
    J, L = 3.2284e-6, 2.75e-6
    A = [[0, 1, 0], [0, -3.5077e-6 / J, 0.0274 / J], [0, -0.0274 / L, -4 / L]]
    sys = ct.ss(A, [[0], [0], [1 / L]], [[1, 0, 0]], 0)
    K = ct.lqr(sys, np.diag([100, 0, 0]), 1)[0]
    return sys, K, rs.Uncertainty([0, 0, -1 / L], [0, 0, 1], rho=0.8)


@pytest.mark.parametrize(("problem", "most"), [(pendulum, 4), (motor, 2)])
def test_si_units_end_certified_and_close(problem, most):
    design = rs.bilinear_solve(*problem())
    assert design.certified
    assert design.converged
    assert design.nnz <= most
    assert design.r2 < 0.1
    assert "rescaled" in design.message


def test_a_rescaled_run_ignores_the_units_and_keeps_the_bounds():
    sys, K, _ = motor()
    x = np.array([2.0**-9, 2.0**7, 2.0**-3])
    other = ct.ss(sys.A * x / x[:, None], sys.B / x[:, None], sys.C * x * 64, 0)
    first = rs.bilinear_solve(sys, K, rescale=True, bounds=(0, 9.9))
    second = rs.bilinear_solve(other, K * x, rescale=True, bounds=(0, 9.9 * x))
    assert first.K.max() <= 9.9
    np.testing.assert_allclose(second.K, first.K * x, rtol=1e-2)


def test_the_users_units_can_be_kept():
    with pytest.raises(rs.SolverError):
        rs.bilinear_solve(*motor(), rescale=False)
