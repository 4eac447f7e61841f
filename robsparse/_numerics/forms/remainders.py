"""Enclosures of what a Pade approximant leaves out of a matrix exponential."""

from __future__ import annotations

from math import comb, factorial, perm

import numpy as np
from scipy.linalg import schur

from ..matrices import balls
from ..matrices.balls import Ball, exact
from ..matrices.scaling import EPS, balance
from ..support.arrays import Array
from .fractional import Form

_TERMS = 24  # of a series; they suffice up to a norm of about four
_TAYLOR = 1 / np.array([float(factorial(k)) for k in range(_TERMS)])
_STIFF = 16.0  # a norm above which the series is of no use, and squaring alone is loose
_SETTLED = 4.0  # time constants in a sample
_LARGEST = 1e15  # a norm beyond which squaring leaves no digit
_USELESS = 1e100  # a radius that stands for infinity, which would spread NaN


class PadeError:
    """``exp(X) - p(X) / q(X)`` less its nominal value, in the first rows of an exponent X."""

    def __init__(self, exponent: Form, degrees: tuple[int, int], rows: int) -> None:
        self._x = x = scales(exponent, rows)
        self._rows = rows
        self._polynomials = coefficients(degrees)
        self.scaled = scaled = exponent.between(np.diag(1 / x), np.diag(x))
        self.is_stiff = _norms(exact(scaled.M)).item() > _STIFF
        self._nominal = self._error(scaled.balls[0][None])
        M, L, R, F = (ball.size > 0 for ball in scaled.balls)
        # An entry moves only if a chain of entries leads to it through one that varies.
        varies = L @ _chains(F) @ R
        chains = _chains(varies + M)
        self.moves = (chains @ varies @ chains > 0)[:rows]

    def on(self, boxes: Array) -> Ball:
        """For boxes of deltas, shaped (boxes, parameters, 2). A radius may be infinite."""
        X = self.scaled.enclosed(boxes)
        error = self._error(X)
        if self.is_stiff:
            error = tighter(error, self._by_slopes(X, boxes))
        change = (error - self._nominal)[:, : self._rows]
        units = self._x[: self._rows, None] / self._x
        mid, rad = bounded(change.widened(64 * EPS))
        return Ball(mid * units * self.moves, np.where(self.moves, rad * units, 0.0))

    def _by_slopes(self, X: Ball, boxes: Array) -> Ball:
        """By the mean value theorem, in which the changes of exp and of p / q can cancel.

        A function of ``[[X, E], [0, X]]`` has its derivative along E in its upper right corner.
        """
        form = self.scaled
        size = X.shape[-1]
        centre = boxes.mean(axis=2)
        half = np.ptp(boxes, axis=2) / 2 + 4 * EPS * np.maximum(abs(boxes).max(axis=2), 1)
        _, L, R, F = form.balls
        owner = form.places
        deltas = Ball(centre, half)[:, None, owner]
        one = np.eye(len(owner))
        W = balls.solve(one - F * deltas, one)
        seen = L + (L * deltas) @ W @ F
        fed = W @ R
        error = self._error(form.enclosed(np.stack([centre, centre], axis=2)))
        for i in range(boxes.shape[1]):
            E = seen[:, :, owner == i] @ fed[:, owner == i] * half[:, i, None, None]
            slope = self._error(balls.block([[X, E], [np.zeros(X.shape), X]]))[:, :size, size:]
            error = error.widened(slope.size)
        return error

    def _error(self, X: Ball) -> Ball:
        """The tighter of two enclosures, for a stack.

        In the series of ``q exp - p`` nothing cancels. Squaring serves where that is too long.
        """
        p, q = self._polynomials
        top = _norms(X)
        sound = top < _LARGEST
        X = Ball(np.where(sound, X.mid, 0), np.where(sound, X.rad, 0))
        top = np.where(sound, top, 0)
        series = np.convolve(q, _TAYLOR)[:_TERMS] - np.pad(p, (0, _TERMS - len(p)))
        blur = 8 * EPS * np.convolve(abs(q), _TAYLOR)[:_TERMS]
        # The series' tail is a power of X times a bounded matrix. For integrators it is zero.
        first = _TERMS - len(q) + 1
        power = np.linalg.matrix_power(X.size, first).sum(axis=-1, keepdims=True)
        factor = 1.01 * np.polyval(abs(q[::-1]), top) * _TAYLOR[first] * np.exp(top)
        tail = np.where(power == 0, 0.0, np.fmin(power * factor, _USELESS))
        below = _polynomial(exact(q), X)
        error = balls.solve(below, _polynomial(Ball(series, blur), X).widened(tail))
        if tail.max() > EPS:
            error = tighter(error, _by_squaring(X) - balls.solve(below, _polynomial(exact(p), X)))
        return error.widened(np.where(sound, 0.0, np.inf))


def enclosed_expm(X: Ball) -> Ball:
    """``expm`` of every member of a real ball. A radius may be infinite.

    Squaring multiplies the moduli of the errors, which in a dense stiff matrix grow much faster
    than the errors do. In a Schur basis they do not; but the given basis keeps its zeros.
    """
    if not _norms(X).item() < _LARGEST:
        return Ball(0 * X.mid, np.full(X.shape, np.inf))
    found = _by_squaring(X)
    if _norms(X).item() > 1:
        U = schur(X.mid, output="complex")[1]
        inverse = balls.solve(exact(U), np.eye(len(U)))
        other = U @ _by_squaring(inverse @ X @ U) @ inverse
        found = tighter(found, Ball(other.mid.real, other.rad))
    linked = _chains(X.size > 0) > 0
    mid, rad = bounded(found)
    return Ball(mid * linked, np.where(linked, rad, 0.0))


def _by_squaring(X: Ball) -> Ball:
    """Both exp and exp - I are squared: one keeps fast modes' digits, the other slow ones'."""
    halvings = int(np.ceil(np.log2(max(_norms(X).max(), 1))))
    one = np.eye(X.shape[-1])
    X = X * 0.5**halvings
    tail = 3 * _TAYLOR[-1] * X.size.sum(axis=-1, keepdims=True) * (_chains(X.size > 0) > 0)
    less = (X @ _polynomial(balls.rounded(_TAYLOR[1:]), X)).widened(tail)
    power = less + one
    for _ in range(halvings):
        power = power @ power
        less = less * 2 + less @ less
        power, less = tighter(power, less + one), tighter(less, power - one)
    return power


def tighter(a: Ball, b: Ball) -> Ball:
    """Entry by entry, the better of two enclosures of one matrix."""
    (a_mid, a_rad), (b_mid, b_rad) = bounded(a), bounded(b)
    return Ball(np.where(a_rad <= b_rad, a_mid, b_mid), np.minimum(a_rad, b_rad))


def bounded(ball: Ball) -> tuple[Array, Array]:
    """Its middle and its radius, with zero and infinity wherever either is of no use."""
    sound = ball.size < _USELESS / 1e50
    return np.where(sound, ball.mid, 0.0), np.where(sound, ball.rad, np.inf)


def scales(exponent: Form, rows: int) -> Array:
    """Powers of two in which the states are balanced, and each input is as strong as they are."""
    sizes = (abs(exponent.M) + abs(exponent.L) @ abs(exponent.R))[:rows]
    # A state that settles within a sample follows what drives it, however fast it is.
    sizes = sizes / np.maximum(abs(exponent.M.diagonal()[:rows, None]) / _SETTLED, 1)
    A, B = sizes[:, :rows], sizes[:, rows:]
    rate = float(abs(np.linalg.eigvals(A)).max()) or 1.0
    x = balance(A / rate, B, np.zeros((0, rows)))
    reach = (B / x[:, None]).max(axis=0, initial=0) / min(rate, 1.0)
    return np.exp2(np.round(np.log2(np.append(x, 1 / np.where(reach > 0, reach, 1)))))


def coefficients(degrees: tuple[int, int]) -> tuple[Array, Array]:
    """Of the numerator and the denominator, from the constant up, at one length."""
    powers = range(degrees[1] + 1)
    p, q = (np.array([comb(k, j) / perm(sum(degrees), j) for j in powers]) for k in degrees)
    return p, q * (-1.0) ** np.array(powers)


def _norms(X: Ball) -> Array:
    """The largest row sum of each matrix, with two axes of length one."""
    return X.size.sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True) * (1 + 1e-12)


def _chains(links: Array) -> Array:
    """One wherever a chain of links, perhaps empty, leads from the column to the row."""
    chains: Array = np.eye(links.shape[-1]) + links
    for _ in range(links.shape[-1].bit_length()):
        chains = 1.0 * (chains @ chains > 0)
    return chains


def _polynomial(terms: Ball, X: Ball) -> Ball:
    one = np.broadcast_to(np.eye(X.shape[-1]), X.shape)
    total = terms[-1] * one
    for k in reversed(range(len(terms) - 1)):
        total = total @ X + terms[k] * one
    return total
