"""Delay margins of loops whose gain is exactly one at an end of the frequency axis."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import robsparse as rs
from robsparse._numerics.matrices import polynomials

s, z = ct.tf("s"), ct.tf([1, 0], 1, True)
ONE_AT_ZERO = {
    "lag": (ct.ss(-1, 1, 1, 0), 1),
    "units": (ct.ss(-(2.0**30), 2.0**-20, 2.0**40, 0), 1024),
    "rounded realisation": (1 / (3 * s + 1), ct.tf(1, [0.7, 1])),
    "flat": (ct.ss(1 / (s**3 + 2 * s**2 + 2 * s + 1)), 1),
    "ideal derivative": (1 / (s + 1) ** 2, s + 1),
    "feedthrough": (ct.ss(-1, 1, 0.5, 0.5), 1),
    "two loops": (ct.ss(np.diag([-1, -3]), np.diag([1, 3]), np.eye(2), 0), np.eye(2)),
    "two links": (ct.ss([[-1, 0], [1, -1]], [[1], [0]], np.eye(2), 0), [[0.25, 0.75]]),
    "discrete": (ct.ss(0.5, 0.5, 1, 0, True), 1),
    "moving average": (ct.ss([[0, 0], [1, 0]], [[1], [0]], [[0.5, 0.5]], 0, True), 1),
}


@pytest.mark.parametrize("name", ONE_AT_ZERO)
def test_a_gain_of_one_at_zero_frequency_bears_any_delay(name):
    margin = pickle.loads(pickle.dumps(rs.delay_margin(*ONE_AT_ZERO[name], feedback="output")))
    assert (margin.lower, margin.upper, margin.converged) == (np.inf, np.inf, True)
    assert margin.verify()


@pytest.mark.parametrize("excess", [1e-9, 2.0**-52])
def test_a_gain_just_above_one_does_not(excess):
    margin = rs.delay_margin(ct.ss(-1, 1, 1, 0), 1 + excess, effort=0)
    omega = np.sqrt(excess * (2 + excess))
    assert margin.lower < (np.pi - np.arctan(omega)) / omega <= margin.upper * (1 + 1e-5)
    assert margin.upper < np.inf or excess < 1e-12


def test_a_gain_that_rises_from_one_has_its_crossing():
    margin = rs.delay_margin(ct.ss(1 / (s**2 + s + 1)), 1)
    assert margin.lower < np.pi / 2 <= margin.upper and margin.converged


def test_an_exact_witness_serves_no_other_loop():
    proved = rs.delay_margin(ct.ss(-1, 1, 1, 0), 1)
    other = rs.delay_margin(ct.ss(-1, 1, 1, 0), 2)
    assert not replace(other, lower=np.inf, upper=np.inf, witness=proved.witness).verify()


@pytest.mark.parametrize("loop", [(s + 2) / (s + 1), (s + 1) / (s + 2), (3 * s + 1) / (3 * s + 7)])
@pytest.mark.parametrize("gain", [1, 49, 1e-9])
def test_a_gain_of_one_at_infinity_bears_no_delay(loop, gain):
    margin = rs.delay_margin(ct.ss(loop) * (1 / gain), gain, feedback="output")
    assert (margin.lower, margin.upper, margin.converged) == (0, 0, True)
    assert "high frequency" in margin.message


@pytest.mark.parametrize("loop", [z / (z + 0.5), z / (z - 0.5), 1 / (z + 0.25)])
def test_a_gain_of_one_at_the_nyquist_frequency_bears_no_sample(loop):
    loop = ct.ss(loop / loop(-1).real)
    margin = rs.delay_margin(loop, 1, feedback="output")
    assert (margin.lower, margin.upper, margin.converged) == (0, 1, True)


def test_the_exact_tests_agree_with_the_roots():
    rng = np.random.default_rng(0)
    for _ in range(200):
        p = rng.uniform(-1, 9, rng.integers(2, 7))
        roots, exact = np.roots(p[::-1]), polynomials.rational(p)
        assert polynomials.is_hurwitz(exact) == (roots.real < 0).all()
        crosses = ((roots.imag == 0) & (roots.real > 0)).any()
        assert polynomials.is_positive_beyond_zero(exact) == (p[-1] > 0 and not crosses)
    assert not polynomials.is_positive_beyond_zero(polynomials.rational([0, 1, -2, 1]))
