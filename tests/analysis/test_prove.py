"""The prover, on scaled systems whose worst norms are known in closed form."""

import numpy as np
import pytest

import robsparse as rs
from robsparse._analysis.cells.work import Work
from robsparse._analysis.proofs.prove import (
    NormGoal,
    check,
    check_stability,
    prove,
    prove_stability,
)
from robsparse._analysis.robustness import _checked_model
from robsparse._analysis.worst.search import Unstable


def scaled(sys, unc=None):
    return _checked_model(sys, unc, 1e9).scaled()


def oscillator():
    """Worst at k = 1, c = 0.2."""
    k, c = rs.ureal("k", 2, plusminus=1), rs.ureal("c", 0.3, plusminus=0.1)
    return scaled(rs.uss([[0, 1], [-k, -c]], [[0], [1]], [[1, 0]], 0))


WORST = {"h2": (2 * 0.2) ** -0.5, "hinf": 1 / (0.2 * 0.99**0.5)}


def test_one_proof_of_stability_serves_both_norms():
    system, units = oscillator()
    stability = prove_stability(system, Work())
    assert check_stability(system, stability.witness) >= 1
    for norm, worst in WORST.items():
        bracket = prove(system, NormGoal(norm), stability, Work())
        bound, witness = bracket.bound.for_user(units, norm)
        assert bracket.attained * getattr(units, norm) == pytest.approx(worst, rel=1e-4)
        assert bracket.converged and worst <= bound <= 1.02 * worst
        assert check(system, units, norm, witness, bound) == pytest.approx(bracket.bound.value)


@pytest.mark.parametrize("norm", WORST)
def test_a_proof_stops_below_its_limit_and_not_above(norm):
    system, units = oscillator()
    stability = prove_stability(system, Work())
    worst = WORST[norm] / getattr(units, norm)
    bracket = prove(system, NormGoal(norm, 1.5 * worst), stability, Work(tol=1e-6))
    assert bracket.converged and 1.0001 * worst < bracket.bound.value <= 1.5 * worst


def test_a_block_that_may_vary_is_left_to_the_lemma():
    system, units = scaled(rs.uss(-2, 1, 1, 0), rs.Uncertainty(1, 1, rho=1))
    stability = prove_stability(system, Work())
    bracket = prove(system, NormGoal("hinf"), stability, Work())
    assert stability.margin == pytest.approx(2, rel=1e-4)
    assert bracket.search is None
    ends = np.array([bracket.nominal, bracket.bound.value]) * units.hinf
    assert ends == pytest.approx([0.5, 1], rel=1e-4)


def test_no_norm_is_bounded_where_a_parameter_destabilises():
    system, _ = scaled(rs.uss(-rs.ureal("a", 1, plusminus=2), 1, 1, 0))
    stability = prove_stability(system, Work())
    assert stability.margin <= 0.5
    with pytest.raises(Unstable):
        prove(system, NormGoal("h2"), stability, Work())
