"""The solvers for large equations, against SciPy."""

import threading
import weakref

import numpy as np
import pytest
import scipy.linalg as la
from helpers import stable_matrix

from robsparse._numerics.matrices.products import product
from robsparse._numerics.support.workers import Later, working
from robsparse._numerics.systems.equations import (
    Squared,
    doubling,
    factored,
    lyapunov,
    schur,
    sylvester,
)


@pytest.mark.parametrize("step", [0, 0.1])
def test_squaring(step):
    rng = np.random.default_rng(0)
    A, B, Q = stable_matrix(rng, 40) / 4, stable_matrix(rng, 50) / 4, rng.standard_normal((40, 50))
    a, b = factored(A, step), factored(B, step)
    assert isinstance(a, Squared)
    X = sylvester(a, b, Q)
    assert abs(A @ X + X @ B.T + step * A @ X @ B.T + Q).max() < 1e-9
    expected = (
        la.solve_discrete_lyapunov(np.eye(40) + step * A.T, step * Q @ Q.T)
        if step
        else la.solve_continuous_lyapunov(A.T, -Q @ Q.T)
    )
    assert la.norm(lyapunov(a.transposed, Q @ Q.T) - expected) < 1e-9 * la.norm(expected)


@pytest.mark.parametrize("edge", [-1e-1, -1e-7, 1e-7, 1e-1])
def test_squaring_tells_stable_from_unstable(edge):
    A = stable_matrix(np.random.default_rng(1), 40) / 4
    A += (edge - la.eigvals(A).real.max()) * np.eye(40)
    assert (factored(A).abscissa < 0) == (edge < 0)


@pytest.mark.parametrize("n", [1, 2, 7, 30])
def test_the_complex_schur_form(n):
    A = np.random.default_rng(n).standard_normal((n, n))
    T, U = schur(A).triangular()
    assert not np.tril(T, -1).any()
    assert abs(U @ T @ U.conj().T - A).max() < 1e-13
    assert abs(U @ U.conj().T - np.eye(n)).max() < 1e-14


def test_doubling():
    rng = np.random.default_rng(2)
    A, F = stable_matrix(rng, 20, 2), 0.1 * rng.standard_normal((2, 20))
    expected = la.solve_continuous_are(A.T, F.T, np.eye(20), -np.eye(2))
    assert doubling(A, np.eye(20), F) == pytest.approx(expected, abs=1e-10)


def test_a_product_is_the_same_for_any_number_of_workers():
    A = np.random.default_rng(3).standard_normal((403, 50))
    results = []
    for jobs in (1, 2):
        with working(jobs):
            results.append([product(A, A.T, symmetric=flag) for flag in (False, True)])
    assert np.array_equal(*results)
    assert abs(np.array(results) - A @ A.T).max() < 1e-12


def test_a_busy_helper_does_not_keep_the_operands_of_a_product():
    A, release = np.ones((400, 2)), threading.Event()
    alive = weakref.ref(A)
    with working(2):
        Later(lambda: threading.current_thread() is threading.main_thread() or release.wait(10))
        product(A, A.T)
        del A
        kept = alive() is not None
        release.set()
    assert not kept
