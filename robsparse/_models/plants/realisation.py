"""The matrices of any python-control system, where the choice of states does not matter."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import control as ct
import numpy as np

from ..._numerics.matrices.rationals import Rational, from_entries
from ..._numerics.matrices.state_space import Matrices, joined, split
from ..._numerics.support.arrays import Array, as_array

_Polynomial = tuple[Fraction, ...]  # from the highest power down


def realised(sys: Any, name: str = "sys") -> Matrices:
    """Checked copies of a system's matrices, correctly rounded. There may be no states."""
    _require_system(sys, name)
    if isinstance(sys, ct.StateSpace):
        return Matrices(*(as_array(getattr(sys, M), f"{name}.{M}") for M in "ABCD"))
    whole = realisation(sys, name).mid
    return split(whole, len(whole) - sys.noutputs).map(np.copy)


def realisation(sys: Any, name: str = "sys") -> Rational:
    """``[[A, B], [C, D]]``, before it is rounded."""
    _require_system(sys, name)
    if isinstance(sys, ct.StateSpace):
        return Rational(joined(realised(sys, name)))
    # control.ss would drop small coefficients and states, by rules that vary with its back end.
    fractions = [
        [_fraction(sys.num[i][j], sys.den[i][j], name) for j in range(sys.ninputs)]
        for i in range(sys.noutputs)
    ]
    by_rows = _by_columns(list(zip(*fractions, strict=True))).T
    return min(_by_columns(fractions), by_rows, key=lambda whole: whole.shape[0])


def _require_system(sys: Any, name: str) -> None:
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction):
        if hasattr(sys, "nominal"):
            raise TypeError(f"{name} is uncertain; pass its .nominal, or use wcgain")
        raise TypeError(
            f"{name} is a {type(sys).__name__}; pass control.ss(...) or control.tf(...)"
        )
    if not (sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks inputs or outputs; give it at least one of each")


def _fraction(numerator: Array, denominator: Array, name: str) -> tuple[_Polynomial, _Polynomial]:
    """With a monic denominator, and both polynomials at its length."""
    b, a = (np.trim_zeros(as_array(p, name), "f") for p in (numerator, denominator))
    if len(b) > len(a):
        raise ValueError(f"{name} is improper; add poles, so that its gain stays finite")
    while len(b) and b[-1] == a[-1] == 0:  # a common factor s, as products with integrators leave
        b = b[:-1]
        a = a[:-1]
    b = np.pad(b, (len(a) - len(b), 0))
    leading = Fraction(a[0])
    return tuple(Fraction(x) / leading for x in b), tuple(Fraction(x) / leading for x in a)


def _by_columns(fractions: Sequence[Sequence[tuple[_Polynomial, _Polynomial]]]) -> Rational:
    """A companion form for each input and denominator, so that a PI matrix has one per input."""
    outputs, inputs = len(fractions), len(fractions[0])
    residues = {}
    first = {}  # the first state of each companion form
    n = 0
    for j, i in np.ndindex(inputs, outputs):
        b, a = fractions[i][j]
        residue = [x - b[0] * y for x, y in zip(b[1:], a[1:], strict=True)]
        if any(residue):
            residues[i, j] = residue
            if (j, a) not in first:
                first[j, a] = n
                n += len(residue)
    entries = {(n + i, n + j): fractions[i][j][0][0] for i, j in np.ndindex(outputs, inputs)}
    for (j, a), x in first.items():
        entries[x, n + j] = Fraction(1)
        entries |= {(x, x + k): -value for k, value in enumerate(a[1:])}
        entries |= {(x + k + 1, x + k): Fraction(1) for k in range(len(a) - 2)}
    for (i, j), residue in residues.items():
        x = first[j, fractions[i][j][1]]
        entries |= {(n + i, x + k): value for k, value in enumerate(residue)}
    return from_entries(entries, (n + outputs, n + inputs))
