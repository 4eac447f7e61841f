"""The matrices of any python-control system, where the choice of states does not matter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la

from .._numerics.arrays import Array, as_array
from .._numerics.state_space import Matrices


def realised(sys: Any, name: str = "sys") -> Matrices:
    """Checked copies of a system's matrices. There may be no states."""
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        if hasattr(sys, "nominal"):
            raise TypeError(f"{name} is uncertain; pass its .nominal, or use wcgain")
        raise TypeError(
            f"{name} is a {type(sys).__name__}; pass control.ss(...) or control.tf(...)"
        )
    if not (sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks inputs or outputs; give it at least one of each")
    if isinstance(sys, ct.StateSpace):
        return Matrices(*(as_array(getattr(sys, M), f"{name}.{M}") for M in "ABCD"))
    # control.ss would drop small coefficients and states, by rules that vary with its back end.
    fractions = [
        [_fraction(sys.num[i][j], sys.den[i][j], name) for j in range(sys.ninputs)]
        for i in range(sys.noutputs)
    ]
    by_rows = _by_columns(list(zip(*fractions, strict=True))).transposed
    return min(_by_columns(fractions), by_rows, key=lambda system: len(system.A))


def _fraction(numerator: Array, denominator: Array, name: str) -> tuple[Array, Array]:
    """With a monic denominator, and both polynomials at its length."""
    b, a = (np.trim_zeros(as_array(p, name), "f") for p in (numerator, denominator))
    if len(b) > len(a):
        raise ValueError(f"{name} is improper; add poles, so that its gain stays finite")
    while len(b) and b[-1] == a[-1] == 0:  # a common factor s, as products with integrators leave
        b, a = b[:-1], a[:-1]
    return np.pad(b, (len(a) - len(b), 0)) / a[0], a / a[0]


def _by_columns(fractions: Sequence[Sequence[tuple[Array, Array]]]) -> Matrices:
    """A companion form for each input and denominator, so that a PI matrix has one per input."""
    outputs, inputs = len(fractions), len(fractions[0])
    A, B, C = [np.zeros((0, 0))], [np.zeros((0, inputs))], [np.zeros((outputs, 0))]
    D, places = np.zeros((outputs, inputs)), {}
    for j, i in np.ndindex(inputs, outputs):
        b, a = fractions[i][j]
        D[i, j] = b[0]
        if not (residue := b[1:] - b[0] * a[1:]).any():
            continue
        if (key := (j, a.tobytes())) not in places:
            places[key] = len(A)
            A.append(np.vstack([-a[1:], np.eye(len(a) - 2, len(a) - 1)]) + 0.0)
            B.append(np.outer(np.eye(len(residue), 1), np.eye(inputs)[j]))
            C.append(np.zeros((outputs, len(residue))))
        C[places[key]][i] = residue
    return Matrices(la.block_diag(*A), np.vstack(B), np.hstack(C), D)
