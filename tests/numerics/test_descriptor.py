"""Eliminating algebraic variables, against the descriptor system's own response."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from robsparse._numerics.matrices.descriptor import without_algebra


def assert_same_response(T, J, B, found):
    A, B_found, kept = found
    expected = spsolve(sparse.csc_matrix(sparse.diags(1j * T) - J), B)[kept]
    response = np.linalg.solve(1j * np.eye(len(A)) - A, B_found)
    np.testing.assert_allclose(response.ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize("tie", ["none", "in the pattern", "in the numbers"])
def test_a_long_ladder_stays_sparse(tie):
    size = 6000
    J = sparse.diags([1, -2.0001, 1], [-1, 0, 1], (size, size)).tolil()
    T, B = np.zeros(size), np.eye(size, 1)
    T[[0, 10, 20, 30]] = 1, 2, 3, 4
    if tie != "none":  # the last variable is whatever force holds two states together
        J[-1, :], J[:, -1] = 0, 0
        J[-1, [10, 20]], J[[10, 20], -1] = [1, -1], [[1], [-1]]
    if tie == "in the numbers":
        J[-1, :] += 0.3 * J[15, :] + 0.7 * J[16, :]
        J[:, -1] += 0.1 * J[:, 15]
    tracemalloc.start()
    found = without_algebra(T, J.tocsr(), B)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2  # bytes; an eighth of one dense matrix
    assert len(found[0]) == (4 if tie == "none" else 3)
    assert_same_response(T, J, B, found)


@pytest.mark.parametrize("seed", range(10))
def test_a_singular_block_in_any_units(seed):
    rng = np.random.default_rng(seed)
    J, T = rng.normal(size=(14, 14)), np.r_[np.ones(6), np.zeros(8)]
    J[6:, 6:] = rng.normal(size=(8, 6)) @ rng.normal(size=(6, 8))
    units = 10 ** (rng.uniform(-3, 3, (2, 14)) * (T == 0))
    J, B = sparse.csr_matrix(units[0, :, None] * J * units[1]), np.zeros((14, 1))
    T, B[:6, 0] = T * units[0] * units[1], rng.normal(size=6)
    found = without_algebra(T, J, B)
    assert len(found[0]) == 4
    assert_same_response(T, J, B, found)
