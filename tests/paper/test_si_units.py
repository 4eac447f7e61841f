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


def bus():
    A = [
        [0, 1, 0, 0],
        [-32, -0.14, 32, 0.14],
        [0, 0, 0, 1],
        [250, 350 / 320, -1812.5, -15370 / 320],
    ]
    sys = ct.ss(A, [[0], [1 / 2500], [0], [-1 / 320]], [[1, 0, -1, 0]], 0)
    K = ct.lqr(sys, 1e4 * np.eye(4), 1e-6)[0]
    return sys, K, rs.Uncertainty(-sys.B, sys.C, rho=8e3)


def quarter_car():
    body, wheel, spring, damper, tyre = 300, 60, 16e3, 1e3, 190e3
    b = np.array([[0], [1 / body], [0], [-1 / wheel]])
    A = np.diag([1.0, 0, 1], 1) - b * [spring, damper, -spring, -damper]
    A[3, 2] -= tyre / wheel
    sys = ct.ss(A, b, [[1, 0, 0, 0]], 0)
    K = ct.lqr(sys, np.diag([1e5, 1e3, 1e3, 1]), 1e-4)[0]
    return sys, K, rs.Uncertainty(-b, [1, 0, -1, 0], rho=1600)


def test_a_stiff_loop_stays_near_the_reference_and_never_ends_above_it():
    sys, K, unc = bus()
    own = rs.certify(sys, K, K, unc)
    with pytest.warns(UserWarning, match="saved no entry.*K is the reference"):
        design = rs.bilinear_solve(sys, K, unc)
    assert np.array_equal(design.K, K)
    assert design.r2_bound == own.r2_bound == pytest.approx(0.063, abs=5e-4)
    assert design.verify()
    assert "saved no entry" in str(design)
    before, last = design.history[-2:]
    assert last.objective == pytest.approx(before.objective, rel=0.01)
    assert rs.certify(sys, last.K, K, unc).r2_bound < 1.05 * own.r2_bound


def test_an_entry_that_creeps_towards_zero_is_dropped():
    design = rs.bilinear_solve(*quarter_car(), rescale=True)
    assert (design.history[-1].nnz, design.nnz) == (4, 3)
    assert design.r2_bound < 0.05  # the reference's is 4.5 %


@pytest.mark.filterwarnings("ignore:the run saved no entry")
@pytest.mark.parametrize(("problem", "most"), [(pendulum, 4), (motor, 2)])
def test_si_units_end_certified_and_close(problem, most):
    design = rs.bilinear_solve(*problem())
    assert design.certified
    assert design.converged
    assert design.nnz <= most
    assert design.r2 < 0.1
    assert "rescaled" in design.message


@pytest.mark.filterwarnings("ignore:the run saved no entry")
def test_a_rescaled_run_ignores_the_units_and_keeps_the_bounds():
    sys, K, _ = motor()
    x = np.array([2.0**-9, 2.0**7, 2.0**-3])
    other = ct.ss(sys.A * x / x[:, None], sys.B / x[:, None], sys.C * x * 64, 0)
    first = rs.bilinear_solve(sys, K, rescale=True, tol=0.1, bounds=(0, 9.9))
    second = rs.bilinear_solve(other, K * x, rescale=True, tol=0.1, bounds=(0, 9.9 * x))
    assert first.K.max() <= 9.9
    np.testing.assert_allclose(second.K, first.K * x, rtol=1e-2)


def test_the_users_units_can_be_kept():
    with pytest.raises(rs.SolverError):
        rs.bilinear_solve(*motor(), rescale=False)
