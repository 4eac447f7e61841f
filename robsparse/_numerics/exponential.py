"""The exponential of an uncertain matrix: a Pade approximant, and a proved bound on the rest."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from math import comb, factorial, perm

import numpy as np
from scipy.linalg import expm

from . import balls
from .arrays import Array
from .balls import Ball, exact
from .fractional import Form, Remainder, placed
from .scaling import EPS, balance
from .truncation import cells, difference, truncated

# Each degree of the denominator repeats every channel. A lower numerator suits stiff matrices.
_DEGREES = ((1, 1), (2, 2), (1, 2), (3, 3), (2, 3), (4, 4), (3, 4))
_SLIGHT = 2e-3  # the remainder, beside what the parameters change; less takes more channels
_CUTS = np.geomspace(1e-2, 1e-5, 7)  # tried in turn on the approximant's weakest channels
_TERMS = 24  # of a series; they suffice up to a norm of about four


def exponential(exponent: Form, rows: int) -> Form | None:
    """The first rows of ``expm(exponent)``; None if no remainder can be bounded."""
    nominal, x = expm(exponent.M)[:rows], _scales(exponent, rows)
    if not exponent.owners:
        return Form(nominal, exponent.L[:rows], exponent.R, exponent.F, ())
    found = []
    for degrees in _DEGREES:
        rational = _approximant(exponent, degrees, rows)
        error = _left_out(exponent, degrees, rows, 1.0) * x / x[:rows, None]
        ends = ({p.name: end} for p in exponent.parameters for end in (p.low, p.high))
        change = max(abs((rational.at(end) - nominal) * x / x[:rows, None]).max() for end in ends)
        if np.isfinite(error).all():
            found.append((error.max() / (change or 1.0), degrees, rational, error, change))
            if found[-1][0] <= _SLIGHT:
                break
    if not found:
        return None
    _, degrees, rational, error, change = min(found, key=lambda item: item[0])
    rational, lost = _shortened(rational, x, _SLIGHT * change)
    error = error + lost
    # Schur's test: with these factors, every error within the bound has a norm of at most one.
    left, right = np.sqrt(error.sum(axis=1)) * x[:rows], np.sqrt(error.sum(axis=0)) / x
    text = repr(exponent.owners).encode() + exponent.M.tobytes() + exponent.L.tobytes()
    text += exponent.R.tobytes() + exponent.F.tobytes()
    name = f"remainder {hashlib.sha256(text).hexdigest()[:16]}"
    rest = Remainder(name, exponent, rational, degrees, left, right)
    L, R = (np.diag(side)[side > 0] for side in (left, right))
    L, R = (np.pad(side, [(0, rest.size - len(side)), (0, 0)]) for side in (L, R))
    block = Form(0 * nominal, L.T, R, np.zeros((rest.size,) * 2), (rest,) * rest.size)
    return placed(nominal.shape, [(0, 0, rational), (0, 0, block)])


def radius(rest: Remainder, scale: float) -> float:
    """A bound on the remainder's Delta, over `scale` times the parameters' ranges."""
    if scale <= 1:
        return 1.0
    error = _left_out(rest.exponent, rest.degrees, len(rest.left), scale)
    whole = _approximant(rest.exponent, rest.degrees, len(rest.left))
    if len(rest.rational.F) < len(whole.F):
        error = error + difference(whole, rest.rational, scale)
    if not np.isfinite(error).all():
        return np.inf
    return 1.001 * float(np.linalg.norm(rest.block(error), 2))


def _approximant(exponent: Form, degrees: tuple[int, int], rows: int) -> Form:
    """Pade's, with the exact nominal value."""
    rational = _pade(exponent, degrees).part(slice(rows), slice(None))
    return replace(rational, M=expm(exponent.M)[:rows]).reduced()


def _shortened(rational: Form, x: Array, allowed: float) -> tuple[Form, Array]:
    """The form without its weakest channels, and a scaled bound on what that changes."""
    rows, tried = len(rational.M), {len(rational.F)}
    scaled = rational.between(np.diag(1 / x[:rows]), np.diag(x))
    for cut in _CUTS if rational.owners else ():
        shorter = truncated(scaled, cut)
        if len(shorter.F) not in tried:
            tried.add(len(shorter.F))
            if (lost := difference(scaled, shorter, 1.0)).max() <= allowed:
                return shorter.between(np.diag(x[:rows]), np.diag(1 / x)), lost
    return rational, np.zeros(rational.shape)


def _scales(exponent: Form, rows: int) -> Array:
    """Powers of two in which the states are balanced, and each input is as strong as they are."""
    sizes = (abs(exponent.M) + abs(exponent.L) @ abs(exponent.R))[:rows]
    A, B = sizes[:, :rows], sizes[:, rows:]
    rate = float(abs(np.linalg.eigvals(A)).max()) or 1.0
    x = balance(A / rate, B, np.zeros((0, rows)))
    reach = (B / x[:, None]).max(axis=0, initial=0) / min(rate, 1.0)
    return np.exp2(np.round(np.log2(np.append(x, 1 / np.where(reach > 0, reach, 1)))))


def _coefficients(degrees: tuple[int, int]) -> tuple[Array, Array]:
    """Of the numerator and the denominator, from the constant up, at one length."""
    powers = range(degrees[1] + 1)
    p, q = (np.array([comb(k, j) / perm(sum(degrees), j) for j in powers]) for k in degrees)
    return p, q * (-1.0) ** np.array(powers)


def _pade(X: Form, degrees: tuple[int, int]) -> Form:
    """``I + c Y inv(I - a Y) b``, where Y repeats X and a is the denominator's companion."""
    (p, q), size, count = _coefficients(degrees), len(X.M), degrees[1]
    a = np.eye(count, k=-1)
    a[0] = -q[1:]
    a, b, c = (np.kron(M, np.eye(size)) for M in (a, np.eye(count, 1), (p - q)[None, 1:]))
    Y = placed(a.shape, [(i * size, i * size, X) for i in range(count)])
    loop = Form(np.eye(len(a)) - a @ Y.M, -a @ Y.L, Y.R, Y.F, Y.owners).inverse()
    L = Y.L + Y.M @ loop.L
    return Form(np.eye(size) + c @ Y.M @ loop.M @ b, c @ L, loop.R @ b, loop.F, Y.owners)


def _left_out(exponent: Form, degrees: tuple[int, int], rows: int, scale: float) -> Array:
    """A bound on how far each entry of the approximant's error moves from its nominal value."""
    x = _scales(exponent, rows)
    scaled = exponent.between(np.diag(1 / x), np.diag(x))
    X, (p, q) = scaled.enclosed(cells(scaled, scale)), _coefficients(degrees)
    top = float(X.size.sum(axis=-1).max())
    if not top < 1e12:
        return np.full((rows, len(x)), np.inf)
    nominal = min(_errors(exact(scaled.M[None]), p, q, top), key=lambda ball: ball.rad.max())
    moves = np.fmin(*((error - nominal).size for error in _errors(X, p, q, top))).max(axis=0)
    # An entry moves only if a chain of entries leads to it through one that varies.
    varies = (scaled.L != 0) @ _chains(scaled.F != 0) @ (scaled.R != 0)
    chains = _chains(varies + (scaled.M != 0))
    moves = np.where(chains @ varies @ chains > 0, np.nan_to_num(moves, nan=np.inf) + 64 * EPS, 0)
    return (moves * x[:, None] / x)[:rows]


def _chains(links: Array) -> Array:
    """One wherever a chain of links, perhaps empty, leads from the column to the row."""
    chains: Array = np.eye(len(links)) + links
    for _ in range(len(links).bit_length()):
        chains = 1.0 * (chains @ chains > 0)
    return chains


def _errors(X: Ball, p: Array, q: Array, top: float) -> tuple[Ball, Ball]:
    """Two enclosures of ``exp(X) - p(X) / q(X)``, for a norm of at most `top`.

    In the series of ``q exp - p`` nothing cancels. Squaring serves where that series is too long.
    """
    taylor = 1 / np.array([float(factorial(k)) for k in range(_TERMS)])
    series = np.convolve(q, taylor)[:_TERMS] - np.pad(p, (0, _TERMS - len(p)))
    blur = 8 * EPS * np.convolve(abs(q), taylor)[:_TERMS]
    first = _TERMS - len(q) + 1
    tail = np.polyval(abs(q[::-1]), top) * np.float64(top) ** first * taylor[first] * np.exp(top)
    below = _polynomial(exact(q), X)
    by_series = balls.solve(below, _polynomial(Ball(series, blur), X).widened(min(tail, 1e100)))
    halvings = max(int(np.ceil(np.log2(max(top, 1)))), 0)
    power = _polynomial(balls.rounded(taylor), X * 0.5**halvings).widened(3 * taylor[-1])
    for _ in range(halvings):
        power = power @ power
    return by_series, power - balls.solve(below, _polynomial(exact(p), X))


def _polynomial(coefficients: Ball, X: Ball) -> Ball:
    one = np.broadcast_to(np.eye(X.shape[-1]), X.shape)
    total = coefficients[-1] * one
    for k in reversed(range(len(coefficients) - 1)):
        total = total @ X + coefficients[k] * one
    return total
