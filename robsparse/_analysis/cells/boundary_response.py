"""A response along the boundary of a region, as polynomial pieces with proved errors.

The system need not be stable there. Each piece proves that no member of the ball A has an
eigenvalue on its stretch of the boundary, nor within round-off of it.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import EPS, TINY
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_scales import poles_of
from .regions import Curve, Line, as_eigenvalues
from .response import REACH, TERMS, Pieces, Unproved, series_at_infinity

_SLACK = 1e-13  # covers the round-off in a point of a curve, and in the poles of a Schur form
_UP = 1 + 1e-9  # covers the round-off in sums of positive terms
_CAUCHY = 8.0  # the radius, in a piece's variable, from which a curve's later terms are bounded
_ACCURATE = 1e-7  # a relative error for which a piece is not shortened
# The proof gives up at a piece this much shorter than the poles suggest, or at so many pieces.
_LEAST_SHARE, _MOST_PIECES = 1e-3, 5000


class _Piece(NamedTuple):
    """The stretch ``centre + half u`` of a curve, for u in [-1, 1], and the response on it."""

    curve: Curve
    centre: float
    half: float
    terms: Ball
    error: Array

    @property
    def relative_error(self) -> float:
        return float(self.error.max(initial=0) / abs(self.terms.mid).max(initial=TINY))


class BoundaryResponse(Pieces):
    """Encloses ``C inv(e(s) - A) B + D`` on some curves, where e(s) is s as an eigenvalue.

    The middle of A is a real Schur form. Each row of `edges` is a curve's index and a value of its
    parameter; they are chosen here unless given. A line without an end has one more piece, in
    ``last edge / t`` on [0, 1]. Those pieces come last.
    """

    def __init__(
        self, system: Matrices, curves: list[Curve], step: float, edges: Array | None = None
    ) -> None:
        super().__init__(system)
        self._system, self._step = system, step
        self._poles = poles_of(system.A.mid)
        self._finite: list[_Piece] = []
        self._tails: list[tuple[Line, float]] = []
        rows = []
        for index, curve in enumerate(curves):
            own = self._divide(curve) if edges is None else self._follow(curve, edges, index)
            rows += [(index, t) for t in own]
            if own[-1] < curve.end:
                if step or not isinstance(curve, Line) or own[-1] < self._far(curve):
                    raise Unproved
                self._tails.append((curve, own[-1]))
        self.edges = np.reshape(rows, (-1, 2))
        self.count = len(self._finite) + len(self._tails)

    def domains(self) -> list[tuple[float, float]]:
        return [(-1.0, 1.0)] * len(self._finite) + [(0.0, 1.0)] * len(self._tails)

    def extent(self, piece: int, band: Array) -> tuple[Array, Array]:
        """The ranges of ``-Re s`` and of ``Im s`` for these ends of a piece's variable."""
        if piece < len(self._finite):
            curve, centre, half = self._finite[piece][:3]
            s = curve.at(centre + half * band)
            room = 10 * _SLACK * abs(s).max() * np.array([-1, 1])
            return np.sort(-s.real) + room, np.maximum(np.sort(s.imag) + room, 0)
        line, edge = self._tails[piece - len(self._finite)]
        if line.direction != 1j:
            raise Unproved  # a delay's gain has no bound on this line
        omega = [line.origin.imag + edge / u if u else np.inf for u in band]
        return np.full(2, -line.origin.real), np.sort(omega)

    def _series(self, piece: int) -> tuple[Ball, Array]:
        if piece < len(self._finite):
            return self._finite[piece].terms, self._finite[piece].error
        # Shifted and turned, so that the line is the imaginary axis.
        line, edge = self._tails[piece - len(self._finite)]
        A, B, C, D = self._system
        turn = balls.rounded(np.array(1j / line.direction), 16)
        shifted = A - balls.rounded(line.origin * np.eye(len(A)), 16)
        return series_at_infinity(Matrices(shifted * turn, B * turn, C, D), edge)

    def _far(self, line: Line) -> float:
        """A parameter beyond which the line is clear of every eigenvalue, by their norm."""
        return float(self._system.A.size.sum(axis=1).max(initial=TINY) + abs(line.origin)) * 2

    def _follow(self, curve: Curve, edges: Array, index: int) -> list[float]:
        """Add the pieces between a curve's stored edges, and return those."""
        own = edges[edges[:, 0] == index, 1].tolist()
        if not (own and own[0] <= curve.start and (np.diff(own) > 0).all()):
            raise Unproved
        for start, end in pairwise(own):
            piece = self._taylor(curve, start, end)
            if piece is None:
                raise Unproved
            self._finite.append(piece)
        return own

    def _divide(self, curve: Curve) -> list[float]:
        """Add pieces that shorten near the poles, and return their edges."""
        last = curve.end
        if last == np.inf and isinstance(curve, Line):
            last = self._far(curve) / REACH / 2
        own, share = [curve.start], 1.0
        while own[-1] < last:
            start = own[-1]
            length = min(2 * self._usual_half(curve, start), last - start)
            piece, share = self._longest(curve, start, length, min(2 * share, 1))
            self._finite.append(piece)
            own.append(start + share * length)
            if own[-1] <= start or len(own) > _MOST_PIECES:
                raise Unproved
        return own

    def _usual_half(self, curve: Curve, t: float) -> float:
        s, step = curve.at(t), self._step
        distance = abs(as_eigenvalues(s, step) - self._poles).min(initial=1 / TINY)
        length = REACH / (1 + REACH) * distance
        if step:
            length = min(length / max(np.exp(step * s.real), EPS), REACH / step)
        return curve.longest_half(length)

    def _longest(
        self, curve: Curve, start: float, length: float, share: float
    ) -> tuple[_Piece, float]:
        """A piece over a share of the length, which is halved for as long as that pays."""
        best: tuple[_Piece, float] | None = None
        while share >= _LEAST_SHARE:
            piece = self._taylor(curve, start, start + share * length)
            if best and (piece is None or piece.relative_error > best[0].relative_error / 4):
                break
            if piece is not None:
                best = piece, share
                if piece.relative_error <= _ACCURATE:
                    break
            share /= 2
        if best is None:
            raise Unproved
        return best

    def _path(self, curve: Curve, centre: float, half: float) -> tuple[Array, float]:
        """The series of e(s) on a piece, and a bound on its error by Cauchy's estimate."""
        s, step = curve.series(centre, half, TERMS), self._step
        path, stray, slope = s.copy(), curve.stray(_CAUCHY * half), 1.0
        if step:  # z = exp(h s) has z' = h s' z
            z = np.exp(step * s[:1])
            for k in range(1, TERMS):
                z = np.append(z, step * (np.arange(1, k + 1) * s[1 : k + 1]) @ z[::-1] / k)
            path = np.append(as_eigenvalues(s[0], step), z[1:] / step)
            slope = abs(z[0])
            stray = slope * np.expm1(step * stray) / step
        rounding = _SLACK * (abs(path).sum() + slope * abs(s).sum() + stray)
        return path, float(rounding + 2 * stray / _CAUCHY**TERMS + TINY)

    def _taylor(self, curve: Curve, start: float, end: float) -> _Piece | None:
        """Solve ``(e(u) - A) X(u) = B`` power by power; None if an eigenvalue may be near."""
        A, B, C, D = self._system
        centre = (start + end) / 2
        half = (end - start) / 2 + 4 * EPS * abs(centre)
        path, doubt = self._path(curve, centre, half)
        one = np.eye(len(A))
        shifted = path[0] * one - A
        try:
            R = np.linalg.inv(shifted.mid)
        except np.linalg.LinAlgError:
            return None
        X = np.zeros((TERMS, *B.shape), complex)
        X[0] = R @ B.mid
        for k in range(1, TERMS):
            X[k] = -R @ np.tensordot(path[k:0:-1], X[:k], 1)

        # What the polynomial leaves unsolved, in each power of its product with the path.
        column = np.concatenate([[0], path[1:], np.zeros(TERMS - 1)])
        moved = balls.exact(toeplitz(column, np.zeros(TERMS))) @ X.reshape(TERMS, -1)
        moved = moved.reshape(len(column), *B.shape)
        solved = shifted @ X + moved[:TERMS]
        residual = (solved[0] - B).size + solved[1:].size.sum(axis=0)
        residual += moved[TERMS:].size.sum(axis=0) + doubt * abs(X).sum(axis=0)
        # The error x of X solves x = R residual + (I - R (e(u) - A)) x.
        defect = (one - R @ shifted).size + abs(R) * (abs(path[1:]).sum() + doubt)
        error = _fixed_point(_UP * defect, _UP * abs(R) @ residual)
        if error is None:
            return None
        first = (np.arange(TERMS) == 0)[:, None, None]
        terms = C @ X + Ball(D.mid * first, D.rad * first)
        return _Piece(curve, centre, half, terms, _UP * C.size @ error)


def _fixed_point(defect: Array, forcing: Array) -> Array | None:
    """A bound on every ``x <= forcing + defect x``; None unless the defect is a contraction.

    All entries are non-negative. A positive matrix that the map makes smaller proves both.
    """
    forcing = np.hstack([forcing + TINY**0.5, np.ones((len(defect), 1))])
    try:
        x = np.linalg.solve(np.eye(len(defect)) - 1.01 * defect, 1.01 * forcing)
    except np.linalg.LinAlgError:
        return None
    is_bound = (x > 0).all() and (_UP * (forcing + defect @ x) < x).all()
    return x[:, :-1] if is_bound else None
