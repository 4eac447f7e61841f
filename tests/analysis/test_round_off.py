"""Cancellation, underflow and stiff loops: where a careless figure would be a false one."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from exact import exact_h2, exact_peak
from helpers import cost

import robsparse as rs

LAG = ct.ss(-1, 1, 1, 0)


@pytest.mark.parametrize("rho", [1e10, 1e15, 1e17, 1e30])
def test_cancellation_in_what_the_uncertainty_reads(rho):
    c = rs.certify(LAG, 1 / 3, 1 / 3, rs.Uncertainty(1, 1, 3, rho=rho))
    shift, pole = rho * float(abs(1 - 3 * Fraction(1 / 3))), 4 / 3
    assert c.margin <= pole / shift
    assert c.certified == (rho < 1e12) or shift < pole
    assert not c.certified or c.hinf_bound >= shift / pole / (pole - shift)


def test_cancellation_in_the_compared_output():
    sys = ct.ss(-1, [[1, 1]], [[1e20], [1]], [[0, 3e20], [0, 0]])
    c = rs.certify(sys, 1 / 3, 1 / 3, rs.Uncertainty(1, 1, rho=0.5))
    Cz = float(Fraction(1e20) - Fraction(3e20) * Fraction(1 / 3))
    assert c.hinf_bound >= abs(Cz) * (1 / (4 / 3 - 0.5) - 3 / 4) > 0
    assert c.rinf_bound >= 0.6 and c.r2_bound >= 0.35


@pytest.mark.parametrize(
    ("b", "c", "rate"), [(1, 1e-170, 1), (1e-170, 1, 1), (1e-200, 1e-200, 1), (1, 1, 1e-170)]
)
def test_tiny_signals_do_not_underflow(b, c, rate):
    sys = ct.ss(-rate, [[b * rate, rate]], [[c], [1]], 0)
    for result in (rs.certify(sys, 0, 1), rs.sparsify(sys, 1, nnz=0)):
        assert (result.r2_bound, result.rinf_bound) == pytest.approx((3**-0.5, 1), rel=1e-5)
        assert result.hinf_bound >= max(b * c / 2, 5e-324)


def test_tiny_changes_do_not_underflow():
    assert rs.certify(LAG, 1e-200, 0).rinf_bound / 1e-200 == pytest.approx(1, rel=1e-5)
    tiny = rs.certify(LAG, 0, 0, rs.Uncertainty(1e-100, 1e-100, rho=1e-50))
    assert 1e-250 <= tiny.rinf_bound < 1e-10
    chain = ct.ss([[-1, 0], [1e-170, -1]], [[1], [0]], [[0, 1]], 0)
    assert rs.h2_norm(chain) / 1e-170 == pytest.approx(0.5)


def test_a_lead_compensator_in_series():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1.5, 1.5, 0, 0], [1.5, -1.5, 0, 0]]
    carts, s = ct.ss(A, [[0], [0], [1.25], [0]], [[0, 1, 0, 0]], 0), ct.tf("s")
    opened = carts * ct.ss(100 * ((s + 1) / (0.001 * s + 1)) ** 3)
    loop = ct.feedback(opened)
    assert rs.h2_norm(loop) == pytest.approx(11.028815, rel=1e-7)
    assert 11.028815 <= rs.h2_lmi_uncertain(loop).bound <= 11.03
    assert exact_peak(loop) <= rs.hinf_lmi_uncertain(loop).bound <= 1.001 * exact_peak(loop)
    design = rs.sparsify(opened, 1, nnz=1, bounds=(0, 0.9))
    truth = exact_h2(ct.feedback(opened, design.K) - loop) / exact_h2(loop)
    assert truth <= design.r2_bound <= 1.001 * truth
    assert design.h2_witness.basis is not None


def stiff_loop(rng):
    """A lightly damped plant behind up to three lead stages, with a gain that makes it stable."""
    s = ct.tf("s")
    while True:
        w, stages = 10 ** rng.uniform(-1, 1), rng.integers(1, 4)
        plant = ct.ss(w**2 / (s**2 + 0.02 * w * s + w**2))
        for _ in range(stages - 1):
            plant = plant * ct.ss(1 / (s + 10 ** rng.uniform(-3, 0)))
        fast = w * 10 ** rng.uniform(2, 3.5)
        leads = [(s + w * rng.uniform(0.3, 1)) / (s / fast + 1) for _ in range(stages)]
        lead = ct.ss(np.prod(leads)) if rng.random() < 0.7 else ct.series(*map(ct.ss, leads))
        opened = plant * lead if rng.random() < 0.5 else lead * plant
        opened = opened * (fast / 10 / w**2)
        if all(ct.feedback(opened, K).poles().real.max() < -1e-3 for K in (1, 0.8)):
            return opened


@pytest.mark.parametrize("seed", range(12))
def test_loops_of_stiff_parts_against_high_precision(seed):
    opened = stiff_loop(np.random.default_rng(seed))
    loop, other = ct.feedback(opened), ct.feedback(opened, 0.8)
    norms = np.array([exact_h2(loop), exact_peak(loop)])
    assert [rs.h2_norm(loop), rs.hinf_norm(loop)] == pytest.approx(norms, rel=1e-6)
    assert rs.hinf_norm(1 - loop) == pytest.approx(exact_peak(1 - loop), rel=1e-6)
    c = rs.certify(opened, 0.8, 1)
    truth = np.array([exact_h2(other - loop), exact_peak(other - loop)]) / norms
    assert [c.r2, c.rinf] == pytest.approx(truth, rel=1e-4)
    assert (truth <= [c.r2_bound, c.rinf_bound]).all()
    assert [c.r2_bound, c.rinf_bound] == pytest.approx(truth, rel=0.01)


def test_multipliers_on_the_edge_of_feasibility():
    A = [[-6538.4, -40.38, 0, 0], [409.6, 0, 0, 0], [0, 0.9164, -28.28, -20], [0, 0, 20, 0]]
    sys, e = ct.ss(A, [[3846.15, 0], [0, -288], [0, 0], [0, 0]], [[0, 0, 0, 1]], 0), np.eye(4)
    K_ref = ct.lqr(sys, e, np.eye(2))[0]
    unc = [rs.Uncertainty(e[0], e[0], rho=1300), rs.Uncertainty(e[1], e[0], rho=40)]
    assert rs.certify(sys, [[0.483, 0, 0, 0], [0, -1.19, 0, 0]], K_ref, unc).hinf_bound < 0.0066
    costs = np.array([cost(rs.sparsify(sys, K_ref, unc, nnz=k, lambda1=0.5)) for k in range(1, 7)])
    # Separate runs may differ by the half per cent below which the search keeps no heuristic.
    assert (costs[1:] <= 1.005 * costs[:-1]).all()
