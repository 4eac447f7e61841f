"""A marginal mode is hidden only if it truly is, whatever the units and the other poles."""

import control as ct
import numpy as np
import pytest

import robsparse as rs

s = ct.tf("s")


def tank(unit):
    """Energy, temperature and a sensor."""
    A = [[0, 0, 0], [unit / 4e6, -1, 0], [0, 100, -100]]
    return ct.ss(A, [[1 / unit], [0], [0]], [[0, 0, 1]], 0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3, 1e9])
def test_an_integrator_is_seen_in_any_unit(unit):
    assert not rs.certify(tank(unit), -800, 800).certified
    proof = rs.certify(tank(unit), 400, 800)
    assert proof.rinf_bound == pytest.approx(1, rel=1e-3)
    assert "marginal" not in str(proof)
    margin = rs.delay_margin(tank(unit), 800)
    assert 7853 / 1.021 < margin.lower <= margin.upper == pytest.approx(7853, abs=0.1)


@pytest.mark.parametrize("fast", [1e6, 1e8])
def test_a_velocity_is_seen_beside_a_fast_pole(fast):
    cart = ct.ss([[0, 1, 0], [0, 0, 1], [0, 0, -fast]], [[0], [0], [fast]], [[1, 0, 0]], 0)
    lag = (1 + 1e-4 / s) / (s / 10 + 1)
    K = ct.ss((3 * s + 1) * lag)
    margin = rs.delay_margin(cart, K)
    assert 0.395 < margin.lower <= margin.upper == pytest.approx(0.405, abs=1e-3)
    assert not rs.certify(cart, ct.ss(lag), K).certified


def test_an_unseen_unstable_mode_is_not_marginal():
    pendulum = ct.ss([[0, 1, 0], [9.81, -0.5, 1], [0, 0, -1e6]], [[0], [0], [1e6]], [[0, 0, 1]], 0)
    with pytest.raises(ValueError, match=r"does not stabilise.*2\.89"):
        rs.certify(pendulum, 0.5, 1)


@pytest.mark.parametrize("size", [1, 1e6, 1e10])
def test_one_hidden_mode_does_not_mask_feedback_on_another(size):
    p = ct.ss([[-1, 1, 0], [1, -1, 0], [0, 0, 0]], [[1, 0], [0, 0], [0, 1]], [[1, -1, 0]], 0)
    K_ref = np.array([[1, -1, 0], [size, -size, 0]])
    assert "assumed: marginal modes" in str(rs.certify(p, K_ref, K_ref))
    for leak in ([[0, 0, 0], [0, 0, -1]], [[-1e-7, 0, 0], [0, 0, 0]]):
        assert not rs.certify(p, K_ref + leak, K_ref).certified


def test_a_loop_that_is_stable_as_given_hides_nothing():
    """The reference nearly ignores the common mode, and the rival draws it back firmly."""
    p = ct.ss([[-1, 1], [1, -1]], [[1], [0]], [[1, -1]], 0)
    K_ref, K = np.array([[1 + 1e-7, -1]]), np.array([[1.2, -1]])
    proof = rs.certify(p, K, K_ref)
    loops = [ct.ss(p.A - p.B @ gain, p.B, p.C, 0) for gain in (K, K_ref)]
    peak = abs((loops[0] - loops[1])(1j * np.geomspace(1e-10, 1e2, 300))).max()
    assert peak <= proof.hinf_bound <= 1.01 * peak
    assert "marginal" not in str(proof)
    assert proof.verify()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("own", [[[0.0]], [[0, 1], [0, 0]], [[0, 2], [-2, 0]]])
def test_true_hidden_modes_are_found_in_any_units(own, seed, dt):
    """Two equal systems, of which only the difference is measured and compared."""
    rng, k = np.random.default_rng(seed), len(own)
    gap, b = np.kron([[1.0, -1]], np.eye(k)), np.eye(k, 1, 1 - k)
    pair = ct.ss(np.kron(np.eye(2), own), np.vstack([b, 0 * b]), gap, 0)
    alone, K = ct.ss(own, b, np.eye(k), 0), np.ones((1, k))
    pair, alone = (sys.sample(dt) if dt else sys for sys in (pair, alone))
    x = 10 ** rng.uniform(-9, 9, 2 * k)
    pair = ct.ss(pair.A * x[:, None] / x, pair.B * x[:, None], pair.C / x, 0, dt)
    proof, plain = (rs.certify(sys, 0.8 * K, K, feedback="output") for sys in (pair, alone))
    assert [proof.r2_bound, proof.rinf_bound] == pytest.approx([plain.r2, plain.rinf], rel=1e-4)
    assert f"drift freely ({k}," in str(proof)
    assert proof.verify()


def test_an_integrator_that_a_zero_of_the_plant_cancels():
    plant, K = ct.ss(s / (s + 1) ** 2), ct.ss(1 + 2 / s)
    with pytest.raises(ValueError, match="does not stabilise"):
        rs.certify(ct.ss(plant.A, plant.B, np.vstack([[1, 1], plant.C]), 0), K, K, measurements=1)
    assert "assumed: marginal modes" in str(rs.certify(plant, K, K))
