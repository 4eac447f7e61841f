"""Stability margins of sampled plants, far beyond the ranges that they were sampled for."""

import numpy as np
import pytest
from scipy.linalg import expm

import robsparse as rs
from robsparse._numerics.forms.exponential import RemainderBounds

m, k = rs.ureal("m", 1, percent=10), rs.ureal("k", 2, percent=20)
lag = rs.ureal("lag", 1, range=(0.73, 3.6))
LOOPS = {  # the plant, dt, the gain, and the margin in closed form
    # A pole reaches -1 where the velocity's gain times dt / m is two.
    "mass": (([[0, 1], [0, 0]], [[0], [1 / m]], np.eye(2)), 0.01, np.array([[1, 2.0]]), 9.9),
    # Any positive time constant is stable.
    "slow samples": ((-1 / lag, 1 / lag, 1), 15, -0.34, 1 / 0.27),
    # A pole reaches +1 where the stiffness is minus the gain.
    "spring": (([[0, 1], [-k / m, -0.5 / m]], [[0], [1 / m]], [[1, 0]]), 0.5, 0.5, 6.25),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_margin_is_tight(name):
    matrices, dt, gain, right = LOOPS[name]
    margin = rs.robstab(rs.uss(*matrices, 0).sample(dt).feedback(gain))
    assert margin.lower < right <= margin.upper < 1.0001 * right
    assert margin.converged and margin.verify()


@pytest.mark.parametrize("name", LOOPS)
def test_a_remainder_lies_within_its_bound_on_each_box(name):
    matrices, dt, _, right = LOOPS[name]
    (rest,) = rs.uss(*matrices, 0).sample(dt)._form.remainders
    rng, parameters = np.random.default_rng(0), rest.exponent.parameters
    low, high = 0.95 * right * np.array([p.ends for p in parameters]).T
    starts = rng.uniform(low, high, (40, len(parameters)))
    boxes = np.stack([starts, starts + 10 ** rng.uniform(-4, -1, starts.shape)], axis=-1)
    centres, radii = RemainderBounds(rest).on(boxes)
    assert np.isfinite(radii).mean() > 0.8
    for box, centre, radius in zip(boxes, centres, radii, strict=True):
        for corner in box.T:
            values = {p.name: p.value(delta) for p, delta in zip(parameters, corner, strict=True)}
            error = expm(rest.exponent.at(values))[: len(rest.left)] - rest.rational.at(values)
            assert np.linalg.norm(rest.block(error) - centre, 2) <= radius


def test_a_very_fast_lag_leaves_the_remainder_small_and_true():
    A = [[0, 1, 0], [-k / m, -0.5, 1 / m], [0, 0, -1e9]]
    (rest,) = rs.uss(A, [[0], [0], [1e9]], [[1, 0, 0]], 0).sample(0.2)._form.remainders
    assert np.outer(rest.left, rest.right).max() < 0.01
    for values in ({"k": a, "m": b} for a in (1.6, 2.1, 2.4) for b in (0.9, 1.1)):
        assert np.linalg.norm(rest.delta(values, rest.size), 2) <= 1
