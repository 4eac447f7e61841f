"""The matrices of any python-control system, where the choice of states does not matter."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la

from .._numerics.arrays import Array, as_array
from .._numerics.state_space import Matrices


def realised(sys: Any, name: str = "sys") -> Matrices:
    """Checked copies of a system's matrices. There may be no states."""
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"{name} is a {type(sys).__name__}; pass control.ss(...) or control.tf(...)"
        )
    if sys.isdtime(strict=True):
        raise ValueError(f"{name} is discrete-time (dt={sys.dt}); pass a continuous-time model")
    if not (sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks inputs or outputs; give it at least one of each")
    if isinstance(sys, ct.StateSpace):
        return Matrices(*(as_array(getattr(sys, M), f"{name}.{M}") for M in "ABCD"))
    # control.ss would drop small coefficients and states, by rules that vary with its back end.
    rows, columns = np.eye(sys.noutputs), np.eye(sys.ninputs)
    places = list(np.ndindex(sys.noutputs, sys.ninputs))
    parts = [_companion(sys.num[i][j], sys.den[i][j], name) for i, j in places]
    return Matrices(
        la.block_diag(*(part.A for part in parts)),
        np.vstack([np.outer(p.B, columns[j]) for p, (_, j) in zip(parts, places, strict=True)]),
        np.hstack([np.outer(rows[i], p.C) for p, (i, _) in zip(parts, places, strict=True)]),
        np.reshape([part.D for part in parts], (sys.noutputs, sys.ninputs)),
    )


def _companion(numerator: Array, denominator: Array, name: str) -> Matrices:
    b, a = (np.trim_zeros(as_array(p, name), "f") for p in (numerator, denominator))
    if len(b) > len(a):
        raise ValueError(f"{name} is improper; add poles, so that its gain stays finite")
    while len(b) and b[-1] == a[-1] == 0:  # a common factor s, as products with integrators leave
        b, a = b[:-1], a[:-1]
    b, a = np.pad(b, (len(a) - len(b), 0)) / a[0], a / a[0]
    A = np.eye(len(a) - 1, k=-1)
    A[:1] = -a[1:]
    return Matrices(A, np.eye(len(A), 1), b[1:] - b[0] * a[1:], b[0])
