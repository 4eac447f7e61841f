"""A sampled form holds the exact exponential, however stiff or badly scaled the matrix is."""

import mpmath as mp
import numpy as np
import pytest

import robsparse as rs
from robsparse._numerics.forms.remainders import enclosed_expm
from robsparse._numerics.matrices.balls import Ball


def exact_expm(X, factor=1.0):
    with mp.workdps(80):
        return np.array(mp.expm(mp.matrix(X.tolist()) * factor).tolist())


def holds(ball, exact):
    with mp.workdps(80):
        return (abs(exact - ball.mid) <= ball.rad).all()


def matrix(kind):
    """A matrix, and the units of its states."""
    rng, units = np.random.default_rng(0), np.ones(5)
    T = np.eye(5) + 0.3 * rng.standard_normal((5, 5))
    if kind == "stiff":
        return T @ np.diag(-np.logspace(-1, 7, 5)) @ np.linalg.inv(T), units
    if kind == "ringing":
        return 1e4 * (T - T.T) - 0.1 * np.eye(5), units
    if kind == "fast lag":
        return np.diag([-1e-6, -1, -1, -3, -1e12]) + np.diag([1e-6, 1, 1, 1], 1), units
    units = np.logspace(-9, 9, 5)
    return T * units[:, None] / units, units


@pytest.mark.parametrize(
    ("kind", "width"), [("stiff", 1e-5), ("ringing", 1e-8), ("fast lag", 1e-12), ("scaled", 1e-12)]
)
def test_the_nominal_exponential_is_enclosed_closely(kind, width):
    A, units = matrix(kind)
    ball = rs.uss(A, units[:, None], 1 / units, 0).sample(0.7)._form.balls[0][:5, :5]
    assert holds(ball, exact_expm(A, 0.7))
    assert (ball.rad * units / units[:, None]).max() < width


def test_an_exponent_brings_its_error():
    A = matrix("stiff")[0]
    ball = enclosed_expm(Ball(A, 1e-13 * abs(A)))
    for signs in np.random.default_rng(1).choice([-1, 1], (3, 5, 5)):
        assert holds(ball, exact_expm(A * (1 + 0.99e-13 * signs)))


def test_a_pole_that_rounding_moves_inside_proves_nothing():
    # The rows sum to exactly zero, so one pole is at one for any dt.
    A = 2.0**27 * np.array([[-3, 1, 2], [5, -9, 4], [1, 6, -7]])
    gain = rs.ureal("gain", 1, percent=10)
    for dt in (0.1, 0.3, 0.7, 1.1):
        sampled = rs.uss(A, [[gain], [0], [0]], [[1, 0, 0]], 0).sample(dt)
        assert rs.wcgain(sampled, effort=0).upper == np.inf
