"""The attained end of a bracket is attained on the user's own system, however stiff that is."""

import control as ct
import numpy as np
import pytest

import robsparse as rs
from robsparse._analysis.proofs.norm_bounds import Bound, Tightening


def loop(fast):
    k, m = rs.ureal("k", 2, percent=20), rs.ureal("m", 1, percent=10)
    plant = rs.uss([[0, 1], [-k / m, -0.5]], [[0], [1 / m]], [[1, 0]], 0)
    return (plant * ct.ss(-fast, fast, 1, 0)).feedback(0.5)


@pytest.mark.parametrize("fast", [1e3, 1e9, 1e12])
def test_a_margin_ends_where_the_loop_is_unstable(fast):
    margin = rs.robstab(loop(fast))
    assert margin.converged and margin.parameters["k"] < -0.5  # the stiffness is k + 0.5
    assert margin.lower < 6.25 <= margin.upper


def test_the_worst_h2_norm_is_tight_beside_a_very_fast_pole():
    worst = rs.wcgain(loop(1e9), norm="h2")
    k, m = (worst.parameters[name] for name in "km")
    assert worst.lower == pytest.approx(1 / np.sqrt(m * (k + 0.5)), rel=1e-5)
    assert worst.converged and worst.verify()


def test_a_bound_below_what_is_attained_is_withdrawn(monkeypatch):
    monkeypatch.setattr(Tightening, "run", lambda *_: Bound(1e-3))
    worst = rs.wcgain(loop(10))
    assert worst.upper == np.inf and not worst.converged
    assert worst.lower == pytest.approx(rs.hinf_norm(loop(10).subs(**worst.parameters)))
