"""A stable system's response at every frequency, as polynomial pieces with proved errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import lru_cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import FLOORS, dissipating, floored
from ..._numerics.systems.equations import Schur

# A piece's half-width over its distance from the poles, and the terms that then leave 1e-9.
REACH, TERMS = 0.25, 15
_KEPT_BYTES = 3e8  # pieces beyond this are computed again when needed

_POWERS = np.arange(TERMS)
_BINOMIALS = np.array([[comb(j, i) for j in _POWERS] for i in _POWERS], float)
# From powers to Chebyshev's polynomials, and from the first three of those to Bernstein's.
_TO_BASIS = np.array(
    [np.pad(c, (0, TERMS - len(c))) for c in map(chebyshev.poly2cheb, np.eye(TERMS))]
).T
_TO_BASIS[:3] = np.array([[1, -1, 1], [1, 0, -3], [1, 1, 1]]) @ _TO_BASIS[:3]


class Unproved(Exception):
    """These cells give no bound: the method does not apply, or round-off defeats it."""


def frequency_edges(system: Matrices, form: Schur) -> Array:
    """Where the pieces meet. Above the last edge, the response is a series in 1 / omega."""
    poles, top = np.linalg.eigvals(form.T), system.A.size.sum(axis=1).max() / REACH
    edges = [0.0]
    while edges[-1] < top:
        distance = max(abs(1j * edges[-1] - poles).min(), 1e3 * EPS * edges[-1], EPS**2 * top)
        edges.append(edges[-1] + 2 * REACH / (1 + REACH) * distance)
    return np.array(edges)


def middle_of(arcs: Ball) -> Array:
    """The point halfway along each Bezier curve, shaped (cells, 1, rows, columns)."""
    return (arcs.mid[:, :1] + 2 * arcs.mid[:, 1:2] + arcs.mid[:, 2:]) / 4


class Pieces(ABC):
    """A response along a path, as `count` polynomials with error bounds, which meet at `edges`."""

    edges: Array
    count: int
    widths: Array  # the change in the path's parameter for a unit of each piece's variable

    def __init__(self, system: Matrices) -> None:
        self.states = len(system.A)
        kept = int(_KEPT_BYTES / (16 * TERMS * max(system.D.mid.size, 1))) + 1
        self._piece = lru_cache(kept)(self._new_piece)

    @abstractmethod
    def domains(self) -> list[tuple[float, float]]:
        """The range of each piece's variable."""

    @abstractmethod
    def _series(self, piece: int) -> tuple[Ball, Array]:
        """A piece's coefficients, shaped (terms, rows, columns), and what they leave out."""

    def arcs(self, pieces: list[int], bands: Array) -> Ball:
        """For each band, three points whose quadratic Bezier curve holds the response."""
        centre, half = bands.mean(axis=1)[:, None, None], np.ptp(bands, axis=1)[:, None, None] / 2
        shift = _BINOMIALS * centre ** np.maximum(_POWERS - _POWERS[:, None], 0)
        maps = _TO_BASIS @ (shift * half ** _POWERS[:, None])
        points, errors = [], []
        for piece, to_band in zip(pieces, maps, strict=True):
            terms, error = self._piece(piece)
            local = (to_band @ terms.reshape(TERMS, -1)).reshape(terms.shape)
            points.append(local[:3])
            errors.append([1.001 * abs(local[3:]).sum(axis=0) + error] * 3)
        return Ball(np.array(points), np.array(errors))

    def _new_piece(self, piece: int) -> tuple[Array, Array]:
        """The coefficients, and a bound on each entry's error that also covers `arcs`' own."""
        terms, error = self._series(piece)
        return terms.mid, 1.001 * (error + (terms.rad + 1e-13 * abs(terms.mid)).sum(axis=0))


class Response(Pieces):
    """Polynomials and error bounds that together enclose ``C inv(j omega - A) B + D``.

    Piece k spans edges k and k + 1, with a variable on [-1, 1]. The last is in
    ``edges[-1] / omega``, on [0, 1]. Each is computed when it is first needed.
    `lift` is the power of that variable by which each entry of the last piece is multiplied.
    """

    def __init__(self, system: Matrices, form: Schur, edges: Array, lift: Array | int = 0) -> None:
        if edges[0] != 0 or not (np.diff(edges) > 0).all():
            raise Unproved
        self._system, self.edges, self._lift = system, edges, lift
        self.count = len(edges)
        self._centres = (edges[1:] + edges[:-1]) / 2
        # The change in omega for a unit of each piece's variable.
        self.widths = np.append(np.diff(edges) / 2 + 4 * EPS * self._centres, edges[-1])
        for floor in FLOORS:
            rates = floored(system.A.size.sum(axis=1), floor)
            Z = dissipating(system.A, form, rates)
            if Z is not None:
                break
        else:
            raise Unproved
        # At every frequency, |C inv(j omega - A) r| <= 2 |C Z / sqrt(rates)| |r / sqrt(rates)|.
        self._root = np.sqrt(rates)
        self._gains = 2.01 * np.linalg.norm((system.C @ Z).size / self._root, axis=1)
        super().__init__(system)

    def domains(self) -> list[tuple[float, float]]:
        return [(-1.0, 1.0)] * (self.count - 1) + [(0.0, 1.0)]

    def frequencies(self, piece: int, band: Array) -> list[float]:
        """Omega at these values of a piece's variable."""
        if piece < self.count - 1:
            return [float(self._centres[piece] + t * self.widths[piece]) for t in band]
        return [float(self.edges[-1] / t) if t else np.inf for t in band]

    def _series(self, piece: int) -> tuple[Ball, Array]:
        if piece == self.count - 1:
            return series_at_infinity(self._system, self.edges[-1], self._lift)
        return self._taylor(piece)

    def _taylor(self, piece: int) -> tuple[Ball, Array]:
        """The series about a piece's centre, shaped (terms, rows, columns), and its error."""
        A, B, C, D = self._system
        one, step = np.eye(len(A)), -1j * self.widths[piece]
        shifted = 1j * self._centres[piece] * one - A
        R = np.linalg.inv(shifted.mid)
        X = [R @ B.mid]
        for _ in range(TERMS - 1):
            X.append(step * (R @ X[-1]))
        states = np.hstack(X)
        # What the polynomial leaves unsolved, power by power.
        sources = balls.block([[B, balls.exact(states) * step]])
        residual = sources - balls.block([[shifted @ states, 0 * B.mid]])
        residual = residual.size.reshape(len(A), TERMS + 1, -1).sum(axis=1)
        anywhere = np.outer(self._gains, np.linalg.norm(residual / self._root[:, None], axis=0))
        nearby = balls.solve(shifted.widened(abs(step) * one), Ball(0 * residual, residual))
        terms = C @ states + balls.block([[D, np.zeros((len(D), states.shape[1] - D.shape[1]))]])
        stacked = (
            M.reshape(len(D), TERMS, -1).swapaxes(0, 1).copy() for M in (terms.mid, terms.rad)
        )
        return Ball(*stacked), np.fmin(anywhere, C.size @ nearby.size)


def series_at_infinity(system: Matrices, edge: float, lift: Array | int = 0) -> tuple[Ball, Array]:
    """``D + C B / s + C A B / s^2 + ...`` in ``edge / omega``, and its geometric rest."""
    A, B, C, D = system
    per_step = balls.rounded(np.array(1 / (1j * edge)))
    terms, X = [D], B * per_step
    for _ in range(TERMS):
        terms.append(C @ X)
        X = A @ X * per_step
    rate = 1.001 * A.size.sum(axis=1).max() / edge
    if not rate < 1:
        raise Unproved
    error = np.outer(C.size.sum(axis=1), X.size.max(axis=0, initial=0)) / (1 - rate)
    # A lift of -1 is asked only where D is zero. Powers that do not fit join the error.
    mid, rad = (np.array([getattr(term, part) for term in terms]) for part in ("mid", "rad"))
    source = (_POWERS[:, None, None] - lift) + np.zeros(D.shape, int)
    left_out = np.arange(len(terms))[:, None, None] > source[-1]
    error = error + ((abs(mid) + rad) * left_out).sum(axis=0)
    kept = (np.take_along_axis(M, np.maximum(source, 0), 0) * (source >= 0) for M in (mid, rad))
    return Ball(*kept), error
