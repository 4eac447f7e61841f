"""The plant for which a sparse gain's deviation is its loss of LQR cost."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._numerics.arrays import Array, as_array, as_matrix
from .plant import as_matrices


def lqr_plant(sys: ct.StateSpace, Q: Any, R: Any, Bd: Any = None) -> ct.StateSpace:
    """Add the disturbances and the weighted outputs of an LQR problem to a system.

    With the LQR gain as the reference and no uncertainty, a design's ``r2**2`` is then its
    relative loss of cost, ``J(K) / J(K_lqr) - 1``.

    Parameters
    ----------
    sys : StateSpace
        Its A and B are used; all its inputs are controls.
    Q, R : float or array_like
        Symmetric, positive semidefinite weights on the states and on the controls. A number is
        a multiple of the identity, and a vector is a diagonal.
    Bd : array_like, optional
        Where the disturbances enter; by default ``sys.B``.

    Returns
    -------
    StateSpace
        With inputs ``[d; u]`` and outputs ``[Q^1/2 x; R^1/2 u; x]``.

    Examples
    --------
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["p", "v"], inputs="f")
    >>> plant = rs.lqr_plant(cart, np.diag([1, 0]), 10)
    >>> plant.input_labels, plant.output_labels
    (['d_f', 'f'], ['z_p', 'z_v', 'z_f', 'p', 'v'])
    """
    A, B, _, _ = as_matrices(sys)
    n, m = B.shape
    x, u = sys.state_labels, sys.input_labels
    if Bd is None:
        Bd, d = B, [f"d_{name}" for name in u]
    else:
        Bd = as_matrix(Bd, "Bd", column=n > 1)
        d = [f"d[{i}]" for i in range(Bd.shape[1])]
    if len(Bd) != n:
        raise ValueError(f"Bd has shape {Bd.shape}; give it one row per state ({n})")
    C = np.vstack([_root(Q, "Q", n, "state"), np.zeros((m, n)), np.eye(n)])
    D = np.zeros((len(C), len(d) + m))
    D[n : n + m, len(d) :] = _root(R, "R", m, "control")
    inputs, outputs = _unique(d, u), _unique([f"z_{name}" for name in (*x, *u)], x)
    return ct.ss(A, np.hstack([Bd, B]), C, D, dt=0, states=x, inputs=inputs, outputs=outputs)


def _unique(invented: list[str], given: list[str]) -> list[str]:
    """Both lists of names, with a prime on each invented name that is taken."""
    names, taken = [], set(given)
    for name in invented:
        while name in taken:
            name += "'"
        names.append(name)
        taken.add(name)
    return names + given


def _root(weight: Any, name: str, size: int, per: str) -> Array:
    """The symmetric square root of a weight."""
    W = as_array(weight, name)
    if W.size == 1 or (W.size == size and size in W.shape):
        W = np.diag(np.resize(W, size))
    if W.shape != (size, size):
        raise ValueError(
            f"{name} has shape {W.shape}; give it one row and column per {per} ({size})"
        )
    # Judge and factor it with a unit diagonal, so that the signals' units do not matter.
    diagonal, tiny = W.diagonal(), 1e-14 * abs(W).max()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e8 * tiny or 1.0))
    scaled, slack = W / np.outer(scale, scale), 1e-6
    if (abs(scaled - scaled.T) > slack).any() and abs(W - W.T).max() > tiny:
        raise ValueError(f"{name} is not symmetric; pass ({name} + {name}.T) / 2")
    values, U = np.linalg.eigh((scaled + scaled.T) / 2)
    if values[0] < -slack:
        values, U = np.linalg.eigh((W + W.T) / 2)
        if values[0] < -tiny or diagonal.min() < -tiny:
            raise ValueError(
                f"{name} is indefinite (it has the eigenvalue {values[0]:.3g}); "
                "pass a positive semidefinite weight"
            )
        scale = np.ones(size)  # round-off in a row that is otherwise zero
    if np.array_equal(W, np.diag(diagonal)):
        return np.diag(np.sqrt(np.maximum(diagonal, 0)))
    factor = np.sqrt(np.maximum(values, 0))[:, None] * U.T * scale
    left, _, right = np.linalg.svd(factor)
    return right.T @ left.T @ factor  # a rotation, so each column keeps its accuracy
