"""A design keeps its reference's roll-off and the units of its states, or says that it does not."""

import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg as la

import robsparse as rs

s = ct.tf("s")
QUICK = {"lambda1": 0, "effort": 0}


def building(modes):
    """Eight storeys, with a force and a velocity sensor between floors; z is their drifts."""
    mass, stiffness, drift = 3.456e5, 3.404e8, np.eye(8) - np.eye(8, k=-1)
    squares, shapes = la.eigh(stiffness / mass * drift.T @ drift)
    W, V = np.diag(squares[:modes] ** 0.5), shapes[:, :modes]
    A = np.block([[0 * W, W], [-W, -0.02 * W]])
    B = np.r_[np.zeros((modes, 9)), V.T @ np.c_[-np.ones(8), drift.T / mass]]
    return ct.ss(A, B, la.block_diag(drift @ V @ la.inv(W), drift @ V), 0)


@pytest.mark.parametrize("groups", ["actuators", "sensors"])
def test_a_design_on_three_modes_works_on_eight_or_warns(groups):
    P = building(3)
    Bd, Bu, Cz, Cy = P.B[:, :1], P.B[:, 1:], P.C[:8], P.C[8:]
    F = ct.lqr(P.A, Bu, Cz.T @ Cz, 1e-17 * np.eye(8))[0]
    L = ct.lqe(P.A, Bd, Cy, 1, 1e-4 * np.eye(8))[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = rs.sparsify(
            P, ct.ss(P.A - Bu @ F - L @ Cy, L, F, 0), groups=groups, nnz=2, **QUICK
        )
    assert not design.controller.D.any()
    works = ct.feedback(building(8)[8:, 1:], design.controller).poles().real.max() < 0
    warned = any("leaves out" in str(each.message) for each in caught)
    assert works or warned
    assert warned == ("leaves out" in repr(design))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_only_a_mask_or_bounds_allow_a_new_feedthrough(dt):
    P, C = ct.ss(-1, 1, 1, 0), ct.ss(-2, 1, 3, 0)
    P, C = (P.sample(dt), C.sample(dt)) if dt else (P, C)
    problem = P, C, rs.Uncertainty(1, 1, rho=0.2)
    assert rs.sparsify(*problem, nnz=4, **QUICK).K[1, 1] == 0
    assert rs.tradeoff(*problem, nnz=[4], **QUICK)[0].K[1, 1] == 0
    assert rs.sparsify(*problem, nnz=4, mask=np.ones((2, 2)), **QUICK).K[1, 1] != 0
    low = [[-np.inf, -np.inf], [-np.inf, 0.1]]
    assert rs.sparsify(*problem, nnz=4, bounds=(low, None), **QUICK).K[1, 1] >= 0.1


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("least", "warns"), [(5, False), (50, True)])
def test_the_warning_does_not_depend_on_units(unit, least, warns):
    sys = ct.ss(-np.eye(2), np.eye(2), np.diag([1, unit]), 0)
    low = [[-np.inf, -np.inf], [-np.inf, least / unit]]
    options = {"bounds": (low, None), "feedback": "output", **QUICK}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = rs.tradeoff(sys, np.diag([1, 1 / unit]), nnz=[2], **options)
    assert len(caught) == warns
    assert ("bandwidth is 25.5 times and its high-frequency gain" in repr(front)) == warns


def integral_gain(controller):
    """The residue at zero, which no choice of states changes."""
    return (1e-9j * controller(1e-9j, squeeze=False)).real


@pytest.mark.parametrize("C", [2 + 0.5 / s, ct.ss(0, 0.5, 1, 2), ct.ss(0, -1, -0.5, 2)])
@pytest.mark.parametrize("most", [np.inf, 0.3])
def test_a_pi_table_shows_ki(C, most):
    P = ct.ss([[-1, 1], [0, -1]], [[0], [1]], [[1, 0]], 0)
    unit = (1, 0) if isinstance(C, ct.StateSpace) and C.C == 1 else (0, 1)
    limit = np.full((2, 2), np.inf)
    limit[unit[::-1]] = most
    unc = rs.Uncertainty([0, 1], [1, 0], rho=0.3)
    design = rs.sparsify(P, C, unc, nnz=3, bounds=(-limit, limit), **QUICK)
    ki = integral_gain(design.controller).item()
    assert design.K[unit] == design.K_ref[unit]
    assert design.K[unit[::-1]] * design.K[unit] == pytest.approx(ki)
    assert ki <= most * (1 + 1e-9)
    assert design.verify()


def test_a_pi_matrix_shows_its_ki():
    P = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.3], [0.2, 1]], np.eye(2), 0)
    C = ct.ss(np.zeros((2, 2)), np.eye(2), [[1, 0.1], [0.1, 0.5]], [[2, 0.2], [0.1, 1]])
    for design in rs.tradeoff(P, C, rs.Uncertainty([1, 0], [1, 1], rho=0.2), nnz=[12, 7], **QUICK):
        np.testing.assert_array_equal(design.controller.B, np.eye(2))
        np.testing.assert_allclose(design.controller.C, integral_gain(design.controller), atol=1e-9)


def test_a_companion_form_keeps_its_ones():
    P, C = ct.ss(-1, 1, 1, 0), (s + 2) / (s**2 + 3 * s + 5)
    design = rs.sparsify(P, C, rs.Uncertainty(1, 1, rho=0.2), nnz=6, **QUICK)
    assert design.K[0, 2] == design.K[1, 0] == 1
    assert not np.allclose(design.K, design.K_ref)
