"""The arithmetic with more digits, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from robsparse._numerics.matrices.polynomials import inverse, rational
from robsparse._numerics.matrices.precise import divided, precise
from robsparse._numerics.matrices.state_space import solved
from robsparse._numerics.systems.time_scales import real_schur


def holds(ball, truth, head=0):
    return (abs(truth - head - rational(ball.mid)) <= rational(ball.rad)).all()


@pytest.mark.parametrize("seed", range(6))
def test_every_result_holds_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.standard_normal((3, 4, 4)) * 10.0 ** rng.uniform(-seed, seed, (3, 4, 4))
    a, b, c = map(rational, (A, B, C))
    left = precise(A) @ B - A @ B  # nothing but the round-off of the product
    for found, truth in (
        (left, a @ b - rational(A @ B)),
        (C @ (precise(A) @ B + C).T, c @ (a @ b + c).T),
        (solved(np.eye(4) - precise(A) @ B, C), inverse(rational(np.eye(4)) - a @ b) @ c),
    ):
        assert holds(found, truth)
        assert holds(found.tail, truth, rational(found.mid))
    assert holds(divided(C, precise(A) @ B, C), inverse(c) @ a @ b @ c)
    assert left.rad.max() < 1e-24 * abs(A @ B).max()


def test_a_slow_pole_keeps_its_digits_beside_fast_ones():
    A = np.array([[-1e-5, 1e-3, 2e-3], [1e-3, -1e10, 3e9], [2e-3, 3e9, -2e10]])
    T, U = real_schur(A)
    slowest = 1 / inverse(rational(A))[0, 0]  # but for terms of 1e-25 of it
    assert Fraction(T.diagonal().max()) / slowest == pytest.approx(1, rel=1e-13)
    assert abs(U @ T @ U.T - A).max() < 1e-14 * abs(A).max()
