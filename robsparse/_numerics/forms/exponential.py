"""The exponential of an uncertain matrix: a Pade approximant, and a proved bound on the rest."""

from __future__ import annotations

import hashlib

import numpy as np

from ..matrices.balls import Ball
from ..matrices.rationals import Rational
from ..matrices.scaling import EPS
from ..support.arrays import Array
from .fractional import Form, Remainder, constant, placed
from .remainders import PadeError, bounded, coefficients, enclosed_expm, scales
from .truncation import cells, difference, largest_difference, truncated

# Each degree of the denominator repeats every channel. A lower numerator suits stiff matrices.
_DEGREES = ((1, 1), (2, 2), (1, 2), (3, 3), (2, 3), (4, 4), (3, 4))
_WORSE = 100  # times the first degree's error; beyond it, no higher degree is tried
_SLIGHT = 2e-3  # the remainder, beside what the parameters change
_STIFF_CELLS = 128  # these are enclosed to second order, and each costs far more
_CUTS = np.geomspace(1e-2, 1e-5, 7)  # tried in turn on the approximant's weakest channels


def exponential(exponent: Form, rows: int) -> Form | None:
    """The first rows of ``expm(exponent)``; None if no remainder can be bounded.

    The form's radii hold the errors of the exponent, of the nominal exponential and of the
    approximant's numbers. Its remainder holds what the approximant leaves out.
    """
    x = scales(exponent, rows)
    nominal = _nominal(exponent, x)[:rows]
    if not np.isfinite(nominal.size).all():
        return None
    if not exponent.owners:
        return _around(nominal, exponent.part(slice(rows), slice(None)))
    found = []
    for degrees in _DEGREES:
        rational = _around(nominal, _approximant(exponent, degrees, rows))
        error = _largest(PadeError(exponent, degrees, rows), 1.0) * x / x[:rows, None]
        ends = ({p.name: end} for p in exponent.parameters for end in (p.low, p.high))
        change = max(
            abs((rational.at(end) - nominal.mid) * x / x[:rows, None]).max() for end in ends
        )
        if np.isfinite(error).all():
            found.append((error.max() / (change or 1.0), degrees, rational, error, change))
            if found[-1][0] <= _SLIGHT:
                break
            if found[-1][0] > _WORSE * found[0][0]:
                break
    if not found:
        return None
    _, degrees, rational, error, change = min(found, key=lambda item: item[0])
    rational, lost = _shortened(rational, x, _SLIGHT * change)
    rational = _around(nominal, rational)
    error = (error + lost) * (1 + 1e-12)  # with room for the roots below
    # Schur's test: with these factors, every error within the bound has a norm of at most one.
    left = np.sqrt(error.sum(axis=1)) * x[:rows]
    right = np.sqrt(error.sum(axis=0)) / x
    text = repr(exponent.owners).encode() + exponent.M.tobytes() + exponent.L.tobytes()
    text += exponent.R.tobytes() + exponent.F.tobytes() + left.tobytes() + right.tobytes()
    name = f"remainder {hashlib.sha256(text).hexdigest()[:16]}"
    rest = Remainder(name, exponent, rational, degrees, left, right)
    L, R = (np.diag(side)[side > 0] for side in (left, right))
    L, R = (np.pad(side, [(0, rest.size - len(side)), (0, 0)]) for side in (L, R))
    block = Form(0 * nominal.mid, L.T, R, np.zeros((rest.size,) * 2), (rest,) * rest.size)
    return placed(nominal.shape, [(0, 0, rational), (0, 0, block)])


class RemainderBounds:
    """Where a remainder's Delta lies, for any values of the parameters."""

    def __init__(self, rest: Remainder) -> None:
        self._rest = rest
        rows = len(rest.left)
        self._error = PadeError(rest.exponent, rest.degrees, rows)
        whole = _approximant(rest.exponent, rest.degrees, rows)
        self.reach = whole.reach  # the factor on the ranges up to which these bounds hold
        passes = 1 + 2 * len(rest.exponent.parameters) * self._error.is_stiff
        self.cost = passes * (500 + 0.2 * len(rest.right) ** 3)  # of a box, in rough microseconds
        self._whole = whole if len(rest.rational.F) < len(whole.F) else None

    def radius(self, scale: float) -> float:
        """A bound on its norm, over `scale` times the ranges."""
        if scale <= 1:
            return 1.0
        if scale > self.reach:
            return np.inf
        error = _largest(self._error, scale)
        if self._whole is not None:
            error = error + largest_difference(self._whole, self._rest.rational, scale)
        return self._norm(error)

    def on(self, boxes: Array) -> tuple[Array, Array]:
        """For each box of the exponent's deltas, a centre and a bound on the distance from it."""
        error = self._error.on(boxes)
        parameters = self._rest.exponent.parameters
        if self._whole is not None:
            own = [parameters.index(p) for p in self._whole.parameters]
            error = error + difference(self._whole, self._rest.rational, boxes[:, own])
        mid, rad = bounded(error)
        centres = np.array([self._rest.block(each) for each in mid])
        return centres, np.array([self._norm(each) for each in rad + 4 * EPS * abs(mid)])

    def _norm(self, error: Array) -> float:
        if not np.isfinite(error).all():
            return np.inf
        return 1.001 * float(np.linalg.norm(self._rest.block(error), 2))


def _largest(error: PadeError, scale: float) -> Array:
    """A bound on each entry, over `scale` times the ranges."""
    most = (_STIFF_CELLS,) if error.is_stiff else ()
    return error.on(cells(error.scaled, scale, *most)).size.max(axis=0)


def _nominal(exponent: Form, x: Array) -> Ball:
    """The exponential with every parameter nominal, enclosed in the units x."""
    units = x[:, None] / x
    M = exponent.balls[0]
    found = enclosed_expm(Ball(M.mid / units, M.rad / units))
    return Ball(found.mid * units, found.rad * units)


def _around(nominal: Ball, form: Form) -> Form:
    """What varies in a form, added to another nominal value."""
    _, L, R, F = form.balls
    moved = Form(nominal.mid, L.mid, R.mid, F.mid, form.owners)
    return moved.widened([nominal.rad, L.rad, R.rad, F.rad])


def _approximant(exponent: Form, degrees: tuple[int, int], rows: int) -> Form:
    """Pade's, but for a constant term."""
    return _pade(exponent, degrees).part(slice(rows), slice(None)).reduced()


def _shortened(rational: Form, x: Array, allowed: float) -> tuple[Form, Array]:
    """The form without its weakest channels, and a scaled bound on what that changes."""
    rows = len(rational.M)
    tried = {len(rational.F)}
    scaled = rational.between(np.diag(1 / x[:rows]), np.diag(x))
    for cut in _CUTS if rational.owners else ():
        shorter = truncated(scaled, cut)
        if len(shorter.F) not in tried:
            tried.add(len(shorter.F))
            lost = largest_difference(scaled, shorter, 1.0)
            if lost.max() <= allowed:
                return shorter.between(np.diag(x[:rows]), np.diag(1 / x)), lost
    return rational, np.zeros(rational.shape)


def _pade(X: Form, degrees: tuple[int, int]) -> Form:
    """Less the identity: ``c Y inv(I - a Y) b``. Y repeats X; a is the denominator's companion."""
    p, q = coefficients(degrees)
    size = len(X.M)
    count = degrees[1]
    companion = np.eye(count, k=-1)
    companion[0] = -q[1:]
    parts = companion, np.eye(count, 1), p[None, 1:], q[None, 1:]
    a, b, p, q = (np.kron(M, np.eye(size)) for M in parts)
    Y = placed(a.shape, [(i * size, i * size, X) for i in range(count)])
    return constant(Rational(p) - Rational(q)).times(Y.closed(a, np.eye(len(a)))).times(constant(b))
