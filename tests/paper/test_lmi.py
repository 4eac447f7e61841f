import control as ct
import cvxopt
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
