from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from robsparse._numerics.matrices import balls

fractions = np.vectorize(Fraction, otypes=[object])


def wild(rng, *shape):
    return rng.standard_normal(shape) * 10 ** rng.uniform(-6, 6, shape)


def holds(ball, truth):
    return (abs(fractions(ball.mid) - truth) <= fractions(ball.rad)).all()


@pytest.mark.parametrize("seed", range(10))
def test_arithmetic_holds_the_exact_result(seed):
    rng = np.random.default_rng(seed)
    A, B, C = wild(rng, 4, 5), wild(rng, 5, 3), wild(rng, 4, 3)
    wide, member = balls.Ball(A, 1e-9 * abs(A)), fractions(A) * (1 + Fraction(1, 2 * 10**9))
    assert holds((wide @ B - C) * C, (member @ fractions(B) - fractions(C)) * fractions(C))
    assert holds(balls.exact(A).sum(axis=1), fractions(A).sum(axis=1))
    tiny = balls.exact(1e-200 * A) @ (1e-200 * B)
    assert holds(tiny, fractions(1e-200 * A) @ fractions(1e-200 * B))


@pytest.mark.parametrize("seed", range(10))
def test_an_accurate_product_resolves_a_residual(seed):
    rng = np.random.default_rng(seed)
    A, X = rng.standard_normal((2, 6, 6))
    left, right = np.hstack([A, A @ X]), np.vstack([X, -np.eye(6)])
    product = balls.accurate_product(left, right)
    assert holds(product, fractions(left) @ fractions(right))
    assert product.rad.max() < 1e-25


@pytest.mark.parametrize("seed", range(10))
def test_solve(seed):
    rng = np.random.default_rng(seed)
    A, B = wild(rng, 4, 4), wild(rng, 4, 2)
    X = balls.solve(balls.exact(A), B)
    with mp.workdps(80):
        error = mp.inverse(mp.matrix(A.tolist())) * mp.matrix(B.tolist()) - mp.matrix(X.mid)
        assert (abs(np.array(error.tolist(), float)) <= X.rad).all()
    assert X.rad.max() < 1e-3 * abs(X.mid).max()


def test_a_ball_with_a_singular_or_indefinite_member():
    near = balls.Ball(np.array([[1, 1], [1, 1.001]]), np.full((2, 2), 1e-3))
    assert np.isinf(balls.solve(near, np.eye(2)).rad).all()
    assert not balls.is_positive(near)
    assert balls.is_positive(balls.Ball(near.mid, near.rad / 100))
