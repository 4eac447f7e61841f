"""A reference that cannot stabilise its plant, because nothing can."""

import re

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import robsparse as rs

DOUBLE, SPIN = np.array([[0.0, 1], [0, 0]]), np.array([[0.0, 3], [-3, 0]])


def complaint(A, B, C=None, **names):
    C = np.eye(len(A)) if C is None else C
    sys = ct.ss(A, B, np.vstack([np.eye(len(A)), C]), 0, **names)  # z sees every mode
    # If round-off puts a pole on the axis just to its left, it is the search that gives up.
    with pytest.raises((ValueError, rs.InfeasibleError), match="stabilise sys") as error:
        rs.sparsify(sys, np.zeros((sys.ninputs, len(C))), feedback="output")
    return str(error.value)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("A", "b", "pole"),
    [
        (block_diag(DOUBLE, DOUBLE), [0, 1, 0, 1], 0.0),
        (block_diag(SPIN, SPIN), [0, 1, 0, 2], 3j),
        (np.diag([5.0, 2, -1, -7]), [1, 0, 0, 1], 2.0),
    ],
)
def test_the_mode_is_named_in_any_coordinates(A, b, pole, rate, mixed):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    T = np.diag([1e-3, 1, 1e4, 10]) @ rotation if mixed else np.eye(4)
    A, B = rate * T @ A @ np.linalg.inv(T), T @ np.array(b)[:, None]
    for message, words in (
        (complaint(A, B), "controls cannot move"),
        (complaint(A.T, np.eye(4), B.T), "measurements cannot see"),
    ):
        assert re.search(re.escape(f"{words} its mode at {rate * pole:.3g}") + "[,;]", message)
        assert "lqr" not in message


def test_the_states_are_named():
    states = ["p1", "v1", "p2", "v2"]
    assert "in v1, v2;" in complaint(
        block_diag(DOUBLE, DOUBLE), [[0], [1], [0], [1]], states=states
    )


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (np.diag([1.0, -1]), [1, 0]),
        (np.diag([1.0, -1e-4]), [1, 0]),
        (np.diag([1.0, 1 + 1e-6]), [1, 1]),
        (np.eye(30, k=1), np.eye(30)[-1]),
        (np.array([[0, 1, 0], [0, -1, 8e3], [0, -1e4, -1e6]]), [0, 0, 4e5]),
    ],
)
def test_lqr_is_recommended_where_it_works(A, b):
    assert "control.lqr" in complaint(A, np.array(b)[:, None])


def test_lqr_is_not_recommended_for_output_feedback():
    assert "lqr" not in complaint(DOUBLE, [[0], [1]], [[1, 0]])
