"""Transfer functions under plain gains, ideal derivatives, and designs in place of gains."""

import control as ct
import numpy as np
import pytest

import robsparse as rs

s = ct.tf("s")


def test_a_transfer_function_under_a_plain_gain():
    margin = rs.delay_margin(2 / (s * (s + 1) * (s + 2)), 1)
    assert 0.74 < margin.lower < 0.75958 < margin.upper + 1e-5 < 0.7597
    assert rs.certify(1 / (s + 1), 0.5, 1).rinf == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("plant", "controller"),
    [
        (1 / (s * (s + 1)), 2 + s),
        (1 / (s + 1) ** 3, 2 + 0.8 / s + 1.2 * s),
        (1 / s**3, (s + 0.3) ** 2),
        (1 / (s + 1), 3 + 0.5 * s),
    ],
)
def test_an_ideal_derivative_in_a_proper_loop(plant, controller):
    _, phase, _, _, crossover, _ = ct.stability_margins(plant * controller)
    margin = rs.delay_margin(plant, controller)
    assert margin.upper == pytest.approx(np.radians(phase) / crossover, rel=1e-4)
    assert margin.converged
    assert margin.verify()
    proof, omega = (
        rs.certify(plant, 0.9 * controller, controller),
        1j * np.geomspace(1e-3, 1e3, 3000),
    )
    near, far = (ct.feedback(plant, C)(omega) for C in (0.9 * controller, controller))
    assert proof.hinf_bound == pytest.approx(abs(near - far).max(), rel=1e-3)


def test_a_derivative_with_uncertain_parameters_and_a_filtered_rival():
    m = rs.ureal("m", 1, percent=10)
    cart, ideal = rs.uss([[0, 1], [0, -1 / m]], [[0], [1 / m]], [[1, 0]], 0), 2 + s
    filtered, omega = 2 + s / (s / 20 + 1), 1j * np.geomspace(1e-2, 1e2, 1000)
    proof, reference = rs.certify(cart, filtered, ideal), ct.feedback(ct.tf(cart.nominal), ideal)
    loops = (ct.feedback(cart.subs(m=x), filtered) for x in (0.9, 1.1))
    peak = max(abs(loop(omega) - reference(omega)).max() for loop in loops)
    assert peak <= proof.hinf_bound <= 1.021 * peak


def test_an_improper_loop_is_refused():
    with pytest.raises(ValueError, match=r"loop is improper.*filter"):
        rs.delay_margin((s + 2) / (s + 1), 1 + s)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_design_stands_for_its_control_law(sign):
    sys, K = ct.ss([[0, 1], [-2, -1]], [[0], [1]], np.eye(2), 0), np.array([[1.0, 2]])
    design = rs.sparsify(sys, -sign * K, nnz=1, sign=sign, effort=0)
    assert rs.certify(sys, design, K).r2_bound == pytest.approx(design.r2_bound)
    assert rs.worst_case(sys, design, K).r2 == pytest.approx(design.r2)
    assert rs.delay_margin(sys, design).upper == rs.delay_margin(sys, -sign * design.K).upper


def test_a_slow_pole_beside_the_fast_one_of_mixsyn_is_no_integrator():
    plant, weight = ct.ss((1 - s) / (s + 1) ** 2), ct.ss((s / 1.5 + 0.25) / (s + 2.5e-5))
    one = ct.ss([], [], [], 1.0)
    K, whole = ct.mixsyn(plant, weight, one)[0], ct.augw(plant, weight, one)
    design = rs.sparsify(whole, K, sign=1, groups="sensors", nnz=1, effort=0)
    assert design.rinf_bound < 0.01
    assert design.verify()
