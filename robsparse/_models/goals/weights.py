"""Weights and targets, and the integrator that a weight may have."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la

from ..._numerics.matrices.state_space import split
from ..._numerics.support.arrays import Array, as_array
from ..._numerics.systems.time_domain import growth
from ..uncertain.uncertain_system import USS, as_uss

_MARGINAL = 1e-11  # a pole this near to the integrator's, beside the weight's others, is one


def as_filter(value: Any, name: str) -> USS | None:
    """A number, a vector (as a diagonal), a matrix or a system, as a certain system."""
    if value is None:
        return None
    if isinstance(value, USS) and value.parameters:
        raise TypeError(f"{name} is uncertain; pass its .nominal")
    if not isinstance(value, ct.InputOutputSystem | USS):
        gain = as_array(value, name)
        if gain.ndim > 2 or not gain.size:
            raise ValueError(f"{name} has shape {gain.shape}; pass a number, a matrix or a system")
        value = ct.ss([], [], [], np.diag(gain.ravel()) if gain.ndim < 2 else gain)
    return as_uss(value, name)


def split_integrator(weight: USS, name: str) -> tuple[USS, Array | None]:
    """``weight = stable + residue / s``, or ``/ (z - 1)``; the residue is None if there is none."""
    (A, B, C, D), step = split(weight._form.M, weight.nstates), float(bool(weight.dt))
    A, (scales, _) = la.matrix_balance(A - step * np.eye(len(A)), permute=False, separate=True)
    poles = np.linalg.eigvals(A)
    floor = _MARGINAL * max(abs(poles).max(initial=0), step)
    if (growth(poles[abs(poles) > floor], step) >= 0).any():
        raise ValueError(f"{name} is not stable; move its poles inside, or keep one integrator")
    if not (abs(poles) <= floor).any():
        return weight, None
    T, U, k = la.schur(A, sort=lambda re, im: np.hypot(re, im) <= floor)
    if abs(T[:k, :k]).max() > floor:
        raise ValueError(f"{name} has a double integrator; keep at most one")
    # With T11 = 0, the change of state [[I, X], [0, I]] uncouples the two parts.
    X = np.linalg.solve(T[k:, k:].T, T[:k, k:].T).T
    B, C = U.T @ (B / scales[:, None]), (C * scales) @ U
    rest = T[k:, k:] + step * np.eye(len(A) - k), B[k:], C[:, :k] @ X + C[:, k:], D
    stable = ct.ss(*rest, weight.dt, remove_useless_states=False)
    return as_uss(stable, name), C[:, :k] @ (B[:k] - X @ B[k:])
