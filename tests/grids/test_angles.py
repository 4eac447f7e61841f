"""References that feed back only differences, and so leave the common angle free."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from pypower.case30 import case30
from uncertain_plants import closed, h2

import robsparse as rs

NET = rs.power_network(case30(), 4, 5)
N = len(NET.buses)
T = np.eye(2 * N)[1:] - np.outer(np.arange(1, 2 * N) < N, np.eye(2 * N)[0])  # to relative angles
Q = la.block_diag(10 * (np.eye(N) - 1 / N), np.eye(N))


def problem(dt=0):
    """The plant in absolute and in relative angles, and the LQR gain of the second."""
    models = [rs.swing_model(NET, angles=angles) for angles in ("absolute", "relative")]
    whole, reduced = (sys.sample(dt) if dt else sys for sys in models)
    K = (ct.dlqr if dt else ct.lqr)(reduced, Q[1:, 1:], 0.1 * np.eye(N))[0]
    return rs.lqr_plant(whole, Q, 0.1), rs.lqr_plant(reduced, Q[1:, 1:], 0.1), K


def test_relative_angles_are_differences_from_the_first_bus():
    whole, reduced = (rs.swing_model(NET, angles=angles) for angles in ("absolute", "relative"))
    np.testing.assert_allclose(T @ whole.A, reduced.A @ T, atol=1e-12)
    assert reduced.state_labels == whole.state_labels[1:]
    one, other = (rs.link_uncertainty(NET, 1, 2, 0.3, angles=x) for x in ("absolute", "relative"))
    np.testing.assert_allclose(T @ one.D @ one.EA, other.D @ other.EA @ T)


@pytest.mark.parametrize(("dt", "noise"), [(0, 0), (0, 1e-8), (0, -1e-8), (0.1, 0)])
def test_a_gain_on_differences_gets_an_ordinary_design(dt, noise):
    plant, reduced, K = problem(dt)
    design = rs.sparsify(plant, K @ T + noise * np.eye(N, 2 * N), nnz=14, lambda1=0, effort=0.1)
    assert abs(design.K[:, :N].sum(axis=1)).max() < 1e-12 < abs(design.K[:, :N]).max()
    sparse, reference = closed(reduced, design.K[:, 1:]), closed(reduced, K)
    assert h2(sparse - reference) / h2(reference) == pytest.approx(design.r2_bound, rel=1e-4)
    speeds = K * np.eye(N, 2 * N - 1, N - 1)
    assert design.r2 < 0.9 * rs.certify(reduced, speeds, K).r2
    assert pickle.loads(pickle.dumps(design)).verify()
    assert "marginal modes" in repr(design)
    assert np.isfinite(design.plot().lines[0, 1][0].get_ydata()).all()


def test_measured_differences_beside_uncertainty():
    plant, reduced, K = problem()
    sys = ct.ss(plant.A, plant.B, la.block_diag(np.eye(3 * N), T) @ plant.C, plant.D[:-1])
    proofs = [
        rs.certify(model, K * (abs(K) > 0.5), K, rs.link_uncertainty(NET, 1, 2, 0.2, angles=angles))
        for model, angles in ((sys, "absolute"), (reduced, "relative"))
    ]
    assert proofs[0].certified
    assert proofs[0].r2_bound == pytest.approx(proofs[1].r2_bound, rel=1e-4)
    assert proofs[0].rinf_bound == pytest.approx(proofs[1].rinf_bound, rel=1e-4)


def test_a_gain_that_reads_the_common_angle_meets_its_true_pole():
    plant, reduced, K = problem()
    leak = 0.2 * np.eye(N, 2 * N)
    proof, omega = rs.certify(plant, K @ T + leak, K @ T), np.geomspace(1e-6, 1e2, 400)
    change = closed(plant, K @ T + leak)(1j * omega) - closed(plant, K @ T)(1j * omega)
    peak = np.linalg.norm(change, 2, axis=(0, 1)).max()
    assert peak * (1 - 1e-6) <= proof.hinf_bound <= 1.01 * peak
    assert rs.certify(plant, K @ T - leak, K @ T).reason == "the nominal loop is not stable"
    assert rs.certify(plant, K @ T, K @ T).r2_bound == 0
    assert rs.delay_margin(reduced, K, common=True, effort=0).lower > 0


def test_a_marginal_mode_that_is_seen_is_still_refused():
    plant, _, K = problem()
    with pytest.raises(ValueError, match="does not stabilise"):
        rs.sparsify(rs.swing_model(NET), K @ T * (1 - 1e-9) - 1e-9 * np.eye(N, 2 * N))
    with pytest.raises(ValueError, match="does not stabilise"):
        rs.certify(plant, K @ T, K @ T - 1e-4 * np.eye(N, 2 * N))
    with pytest.raises(ValueError, match="relative"):
        rs.sparsify(plant, K @ T, nnz=12, delay=0.1)


def test_a_platoon_may_cruise():
    """Two modes are hidden, and round-off splits their double pole."""
    gaps = np.diff(np.eye(3), axis=0)
    C, A = np.kron(np.eye(2), gaps), np.eye(6, k=3)
    K = np.kron([1, 2], gaps.T @ gaps + 0.3 * (3 * np.eye(3) - 1))
    sys = ct.ss(A, np.eye(6, 3, -3), np.vstack([C, np.eye(6)]), 0)
    design = rs.sparsify(sys, K, nnz=14, lambda1=0, effort=0.1)
    assert abs(design.K @ np.kron(np.eye(2), np.ones((3, 1)))).max() < 1e-12
    omega = 1j * np.geomspace(1e-3, 1e2, 200)
    change = design.closed_loop(omega) - design.reference_loop(omega)
    assert np.linalg.norm(change, 2, axis=(0, 1)).max() <= design.hinf_bound * (1 + 1e-6) < 0.5


@pytest.mark.parametrize("speed", [1e7, 1e9])
def test_an_ordinary_mode_of_a_stiff_loop_is_not_called_hidden(speed):
    """The gain's entries cancel in the slow direction, whose pole is at -1 all the same."""
    A, B = np.diag([0.0, 0, -2]), np.eye(3, 2)
    K_ref = np.hstack([speed * np.ones((2, 2)) + np.eye(2), np.zeros((2, 1))])
    sys = ct.ss(A, np.hstack([np.eye(3), B]), np.vstack([[1, 1, 1], np.eye(3)]), 0)
    assert "marginal" not in str(rs.certify(sys, K_ref, K_ref))
