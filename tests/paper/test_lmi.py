import control as ct
import cvxopt
import mpmath
import numpy as np
import picos
import pytest
from helpers import is_positive, lemma_matrix, norms, random_problem

import robsparse as rs

LEMMAS = [rs.h2_lmi_uncertain, rs.hinf_lmi_uncertain]


def open_loop(p):
    return p.loop(p.K_ref), [rs.Uncertainty(b.D, p.reads(b, p.K_ref), rho=b.rho) for b in p.unc]


@pytest.mark.parametrize("seed", range(4))
def test_without_uncertainty_the_bounds_are_the_norms(seed):
    sys, _ = open_loop(random_problem(seed, 0))
    assert [float(lemma(sys)) for lemma in LEMMAS] == pytest.approx(norms(sys), rel=1e-4)


@pytest.mark.parametrize("lemma", LEMMAS)
@pytest.mark.parametrize("seed", range(4))
def test_witness_is_in_the_users_coordinates(lemma, seed):
    sys, unc = open_loop(random_problem(seed, 2).in_units(rate=50.0, x=[1, 20, 0.1, 3]))
    result, blocks = lemma(sys, unc), [(b.D, b.EA, b.rho) for b in unc]
    gamma = result.bound if lemma is rs.hinf_lmi_uncertain else None
    assert is_positive(result.X)
    assert is_positive(
        -lemma_matrix(sys.A, sys.B, sys.C, blocks, result.X, result.multipliers, gamma)
    )
    assert gamma or np.trace(sys.C @ result.X @ sys.C.T) <= result.bound**2


@pytest.mark.parametrize("lemma", LEMMAS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_neither_the_bound_nor_the_witnesses_validity(lemma, unit):
    p = random_problem(1, 2)
    expected = lemma(*open_loop(p)).bound
    sys, unc = open_loop(p.in_units(rate=1.0, x=[1, unit, 1 / unit, 3]))
    result, blocks = lemma(sys, unc), [(b.D, b.EA, b.rho) for b in unc]
    gamma = result.bound if lemma is rs.hinf_lmi_uncertain else None
    assert result.bound == pytest.approx(expected, rel=1e-3)
    assert is_positive(
        -lemma_matrix(sys.A, sys.B, sys.C, blocks, result.X, result.multipliers, gamma)
    )


@pytest.mark.parametrize("lemma", LEMMAS)
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_parameter_is_covered_to_its_far_end_in_any_unit(lemma, unit):
    a = rs.ureal("a", 3 * unit, range=(0.1 * unit, 4 * unit))
    idle = rs.ureal("b", 1, range=(1, 1))
    result = lemma(rs.uss([[-a, 0], [0, -idle * unit]], [[1], [0]], [[1, 0]], 0))
    pole = mpmath.mpf(0.1 * unit)
    worst = 1 / pole if lemma is rs.hinf_lmi_uncertain else 1 / mpmath.sqrt(2 * pole)
    assert worst <= result.bound <= 1.001 * worst
    assert len(result.multipliers) == 2
    assert result.multipliers[1] == 1


@pytest.mark.parametrize("lemma", LEMMAS)
def test_a_tiny_block_with_a_large_effect_is_kept(lemma):
    sys = ct.ss([[-1, 0], [1e20, -1]], [[1], [0]], [[1, 0]], 0)
    assert lemma(sys, rs.Uncertainty([1, 0], [0, 1], rho=1.01e-20)).bound == np.inf
    steady = lemma(sys, rs.Uncertainty([1, 0], [0, 1], rho=0.5e-20)).bound
    assert (
        norms(ct.ss([[-1, 0.5], [1, -1]], [[1], [0]], [[1, 0]], 0))[LEMMAS.index(lemma)] <= steady
    )
    assert steady < 2.1


def test_the_printed_bound_is_rounded_up():
    assert "1.00001" in str(rs.LMIBound(1.000001, None, None))


@pytest.mark.parametrize("lemma", LEMMAS)
def test_too_much_uncertainty(lemma):
    result = lemma(ct.ss(-1, 1, 1, 0), rs.Uncertainty(1, 1, rho=1.01))
    assert (float(result), result.X) == (np.inf, None)


@pytest.mark.parametrize("lemma", LEMMAS)
@pytest.mark.parametrize("fault", ["raises", "stalls", "lies"])
def test_a_faulty_solver_yields_no_bound(lemma, fault, monkeypatch):
    honest = picos.Problem.solve

    def faulty(problem, **options):
        if fault == "raises":
            raise ZeroDivisionError
        solution = honest(problem, **options | ({"max_iterations": 1} if fault == "stalls" else {}))
        for variable in problem.variables.values() if fault == "lies" else ():
            variable.value = 0.5 * variable.value
        return solution

    monkeypatch.setattr(picos.Problem, "solve", faulty)
    with pytest.raises(rs.SolverError, match="solver"):
        lemma(*open_loop(random_problem(0)))


def test_solver_options_are_left_as_they_were(monkeypatch):
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 7)
    rs.h2_lmi_uncertain(ct.ss(-1, 1, 1, 0))
    assert cvxopt.solvers.options == {"maxiters": 7}


@pytest.mark.parametrize("lemma", LEMMAS)
def test_refusals(lemma):
    with pytest.raises(ValueError, match="EB"):
        lemma(ct.ss(-1, 1, 1, 0), rs.Uncertainty(1, EB=1))
    with pytest.raises(ValueError, match="solver"):
        lemma(ct.ss(-1, 1, 1, 0), solver="nonesuch")
    with pytest.raises(ValueError, match=r"GB.*certify"):
        lemma(ct.ss(-np.eye(300), np.ones((300, 1)), np.ones((1, 300)), 0))


def test_another_solver():
    pytest.importorskip("qics")
    p = random_problem(0)
    for lemma in LEMMAS:
        expected = lemma(*open_loop(p)).bound
        assert lemma(*open_loop(p), solver="qics").bound == pytest.approx(expected, rel=1e-3)
    ours, theirs = (
        rs.bilinear_solve(p.sys, p.K_ref, tol=0.2, solver=s) for s in ("cvxopt", "qics")
    )
    assert "falling back" in theirs.message
    assert np.linalg.norm(ours.K - theirs.K) <= 0.01 * np.linalg.norm(ours.K)
