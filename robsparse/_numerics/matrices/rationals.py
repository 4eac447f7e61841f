"""Matrices of rational numbers, computed exactly where that is cheap, and enclosed elsewhere.

A model is built from few operations on mostly sparse matrices. In exact arithmetic what cancels
there is zero, and what nearly cancels keeps its digits, whatever the units. An operation that
would take too long is done in floating point, and its error is added to the result's `blur`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import balls
from .balls import Ball
from .scaling import EPS
from .state_space import solved

_FEW_TERMS = 2000  # of a product, which then costs less than a look for rows that only pick
MOST_WORK = 60_000  # products of short rationals in one operation: a fraction of a second
_MOST_BITS = 8192  # of a rational that is kept; a longer one is rounded
_UNDERFLOW = float(np.finfo(float).smallest_subnormal)

Row = dict[int, Fraction]  # the entries of a vector that are not zero


@dataclass(frozen=True, eq=False)
class Rational:
    """A matrix whose entries each lie within `blur` of a rational centre.

    The centre is in `ratios` if it is no float, and `mid` is the float nearest to it.
    """

    mid: Array
    ratios: Array | None = None  # for each entry, None or a pair of integers
    blur: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @property
    def T(self) -> Rational:
        return self._each(np.transpose)

    def __getitem__(self, index: Any) -> Rational:
        return self._each(lambda M: M[index])

    def _each(self, change: Any) -> Rational:
        parts = (self.mid, self.ratios, self.blur)
        return Rational(*(None if M is None else change(M) for M in parts))  # type: ignore[arg-type]

    @property
    def is_rounded(self) -> Array:
        """Where the centre is no float."""
        return np.zeros(self.shape, bool) if self.ratios is None else self.ratios.astype(bool)

    @property
    def rad(self) -> Array:
        """How far each entry may be from `mid`."""
        rad = np.zeros(self.shape)
        if self.ratios is not None:
            rad = np.where(self.is_rounded, EPS / 2 * abs(self.mid) + _UNDERFLOW, 0)
        return rad if self.blur is None else (rad + self.blur) * (1 + 2 * EPS)

    @property
    def ball(self) -> Ball:
        return Ball(self.mid, self.rad)

    @property
    def tail(self) -> Ball:
        """A ball around what `mid` leaves out, so that a proof can work with more digits."""
        rest = np.zeros(self.shape)
        for i, j in np.argwhere(self.is_rounded).tolist():
            rest[i, j] = float(self.centre(i, j) - Fraction(self.mid.item(i, j)))
        tail = Ball(rest, EPS * abs(rest) + _UNDERFLOW * self.is_rounded)
        return tail if self.blur is None else tail.widened(self.blur)

    @property
    def size(self) -> Array:
        """An upper bound on each entry's modulus."""
        return (abs(self.mid) + self.rad) * (1 + 2 * EPS)

    @property
    def pattern(self) -> Array:
        """Where an entry may differ from zero. A centre never underflows without a blur."""
        return self.mid != 0 if self.blur is None else (self.mid != 0) | (self.blur != 0)

    def centre(self, i: int, j: int) -> Fraction:
        ratio = None if self.ratios is None else self.ratios[i, j]
        return Fraction(*ratio) if ratio else Fraction(self.mid.item(i, j))

    def rows(self) -> list[Row]:
        """The centres, row by row."""
        rows: list[Row] = [{} for _ in range(len(self.mid))]
        for i, j in np.argwhere(self.mid).tolist():
            rows[i][j] = self.centre(i, j)
        return rows

    def widened(self, error: Array) -> Rational:
        if not error.any():
            return self
        blur = error if self.blur is None else (self.blur + error) * (1 + 2 * EPS)
        return Rational(self.mid, self.ratios, blur)

    def __neg__(self) -> Rational:
        ratios = self.ratios
        if ratios is not None:
            ratios = ratios.copy()
            for i, j in np.argwhere(self.is_rounded).tolist():
                ratios[i, j] = -ratios[i, j][0], ratios[i, j][1]
        return Rational(0.0 - self.mid, ratios, self.blur)

    def __add__(self, other: Rational) -> Rational:
        return assembled(self.shape, [(0, 0, self), (0, 0, other)])

    def __sub__(self, other: Rational) -> Rational:
        return self + -other

    def __matmul__(self, other: Rational) -> Rational:
        shape = self.shape[0], other.shape[1]
        if not (self.mid.size and other.mid.size):
            return zeros(shape)
        if self.mid.size * shape[1] <= _FEW_TERMS:
            return _product(self, other)
        # A row that only picks an entry, or such a column, needs no arithmetic at any size.
        picks, chosen = _picked(self)
        takes, taken = _picked(other.T)
        result = _Canvas(shape)
        result.put(np.ix_(~picks, ~takes), _product(self[~picks], other[:, ~takes]))
        result.put(np.s_[:, takes], self[:, taken])
        result.put(picks, other[chosen])
        return result.finished()

    def inverse(self) -> Rational:
        """It raises `LinAlgError` if the matrix may be singular."""
        rows = _inverse_rows(self)
        if rows is not None and (self.blur is None or not self.blur.any()):
            return from_rows(rows, self.shape)
        ball = _enclosed_inverse(self.ball)
        if rows is None:
            return Rational(ball.mid).widened(ball.rad)
        found = from_rows(rows, self.shape)
        return found.widened((ball - Ball(found.mid, found.rad)).size)


def zeros(shape: Any) -> Rational:
    return Rational(np.zeros(shape))


def identity(size: int) -> Rational:
    return Rational(np.eye(size))


def from_entries(entries: Mapping[tuple[int, int], Fraction], shape: Any) -> Rational:
    """A matrix of these rationals, and of zeros elsewhere."""
    canvas = _Canvas(shape)
    for place, value in entries.items():
        canvas.set(place, value)
    return canvas.finished()


def from_rows(rows: Iterable[Row], shape: Any) -> Rational:
    entries = {(i, j): value for i, row in enumerate(rows) for j, value in row.items()}
    return from_entries(entries, shape)


def assembled(shape: Any, parts: Iterable[tuple[int, int, Rational]]) -> Rational:
    """The sum of matrices, each with its corner at the given row and column."""
    canvas = _Canvas(shape)
    for i, j, part in parts:
        if part.mid.size:
            canvas.add(np.s_[i : i + part.shape[0], j : j + part.shape[1]], part)
    return canvas.finished()


def length(value: Fraction) -> int:
    """In bits."""
    return value.numerator.bit_length() + value.denominator.bit_length()


def add_multiple(row: Row, factor: Fraction, other: Row) -> int:
    """``row += factor * other``. It returns the work that this took."""
    for j, value in other.items():
        total = row[j] + factor * value if j in row else factor * value
        if total:
            row[j] = total
        else:
            del row[j]
    return len(other) * (1 + length(factor) // 512) ** 2


class _Canvas:
    """The arrays of a `Rational` while they are being filled."""

    def __init__(self, shape: Any) -> None:
        self.mid = np.zeros(shape)
        self.ratios: Any = None
        self.blur: Any = None

    def finished(self) -> Rational:
        if not np.isfinite(self.mid).all():
            raise _overflow()
        return Rational(self.mid, self.ratios, self.blur)

    def _set_ratios(self, index: Any, ratios: Any) -> None:
        if self.ratios is None and ratios is not None:
            self.ratios = np.empty(self.mid.shape, object)
        if self.ratios is not None:
            self.ratios[index] = ratios

    def _widen(self, index: Any, error: Any) -> None:
        if self.blur is None:
            self.blur = np.zeros(self.mid.shape)
        self.blur[index] = (self.blur[index] + error) * (1 + 2 * EPS)

    def set(self, place: tuple[int, int], value: Fraction) -> None:
        """Give one entry its centre."""
        try:
            self.mid[place] = mid = float(value)
        except OverflowError:
            raise _overflow() from None
        ratio = value.as_integer_ratio()
        is_float = mid.as_integer_ratio() == ratio
        is_kept = not is_float and mid != 0 and length(value) <= _MOST_BITS
        self._set_ratios(place, ratio if is_kept else None)
        if not (is_float or is_kept):
            self._widen(place, EPS / 2 * abs(mid) + _UNDERFLOW)

    def put(self, index: Any, part: Rational) -> None:
        """Overwrite some entries."""
        self.mid[index] = part.mid
        self._set_ratios(index, part.ratios)
        if self.blur is not None:
            self.blur[index] = 0
        if part.blur is not None:
            self._widen(index, part.blur)

    def add(self, index: tuple[slice, slice], part: Rational) -> None:
        """Add to a block."""
        before = Rational(self.mid, self.ratios)[index]
        if part.blur is not None:
            self._widen(index, part.blur)
        if not before.mid.any():
            self.mid[index] += part.mid
            self._set_ratios(index, part.ratios)
            return
        both = (before.mid != 0) & (part.mid != 0)
        sums = {}
        if np.count_nonzero(both) <= MOST_WORK:
            for i, j in np.argwhere(both).tolist():
                sums[index[0].start + i, index[1].start + j] = before.centre(i, j) + part.centre(
                    i, j
                )
        else:
            total = before.mid + part.mid
            taken = total - before.mid
            slip = (before.mid - (total - taken)) + (part.mid - taken)  # Knuth's exact two-sum
            rounding = before.rad + Rational(part.mid, part.ratios).rad
            self._widen(index, both * (abs(slip) + rounding) * (1 + 2 * EPS))
        if before.ratios is not None or part.ratios is not None:
            ratios = np.where(part.mid != 0, part.ratios, before.ratios)  # type: ignore[arg-type]
            self._set_ratios(index, np.where(both, None, ratios))  # type: ignore[call-overload]
        self.mid[index] += part.mid
        for place, value in sums.items():
            self.set(place, value)


def _overflow() -> ValueError:
    return ValueError("an expression overflows; rescale its parameters, or lower its powers")


def _picked(matrix: Rational) -> tuple[Array, Array]:
    """The rows that hold a single 1 and nothing else, and the column of each."""
    pattern = matrix.pattern
    columns = pattern.argmax(axis=1)
    first = matrix[np.arange(len(columns)), columns]
    picks = (pattern.sum(axis=1) == 1) & (first.mid == 1) & (first.rad == 0)
    return picks, columns[picks]


def _product(a: Rational, b: Rational) -> Rational:
    """``a @ b``: the centres' exact product if that is little work, and otherwise a rounded one.

    The radius covers that rounding, underflow, and ``rad(a) |b| + |a| rad(b)``.
    """
    shape = a.shape[0], b.shape[1]
    if a.shape[1] == 1 and shape == (1, 1) and a.blur is None and b.blur is None:
        return from_entries({(0, 0): a.centre(0, 0) * b.centre(0, 0)}, shape)
    left = a.pattern
    right = b.pattern
    counts = left.sum(axis=0) * right.sum(axis=1)
    if not counts.all():
        used = counts > 0
        a = a[:, used]
        b = b[used]
        left = left[:, used]
        right = right[used]
    if not counts.any():
        return zeros(shape)
    rows = _product_rows(a, b) if counts.sum() <= MOST_WORK else None
    if rows is not None and a.blur is None and b.blur is None:
        return from_rows(rows, shape)
    terms = 1.0 * left @ right
    if rows is None:
        found = Rational(a.mid @ b.mid)
        if not np.isfinite(found.mid).all():
            raise _overflow()
        error = (terms + 1) * EPS / 2 * (abs(a.mid) @ abs(b.mid))
        rad_a = a.rad
        rad_b = b.rad
    else:
        found = from_rows(rows, shape)
        error = np.zeros(shape)
        rad_a, rad_b = (np.zeros(M.shape) if M.blur is None else M.blur for M in (a, b))
        terms = 1.0 * (rad_a > 0) @ right + 1.0 * left @ (rad_b > 0)
    error = error + rad_a @ b.size + a.size @ rad_b + 4 * _UNDERFLOW * terms
    return found.widened(error * (1 + (terms + 4) * EPS))


def _product_rows(a: Rational, b: Rational) -> list[Row] | None:
    """The product of the centres; None if that is too much work."""
    rows = []
    others = b.rows()
    work = 0
    for factors in a.rows():
        row: Row = {}
        work += sum(add_multiple(row, factor, others[k]) for k, factor in factors.items())
        if work > 4 * MOST_WORK:
            return None
        rows.append(row)
    return rows


def _inverse_rows(matrix: Rational) -> list[Row] | None:
    """The inverse of the centres, by Gauss-Jordan elimination; None if that is too much work."""
    n = len(matrix.mid)
    work = 0
    if np.count_nonzero(matrix.mid) > MOST_WORK:
        return None
    waiting = [row | {n + i: Fraction(1)} for i, row in enumerate(matrix.rows())]
    done: list[Row] = []
    for j in range(n):
        candidates = [i for i, row in enumerate(waiting) if j in row]
        if not candidates:
            raise np.linalg.LinAlgError("the matrix is singular")
        pivot = waiting.pop(min(candidates, key=lambda i: len(waiting[i])))
        pivot = {k: value / pivot[j] for k, value in pivot.items()}
        work += sum(add_multiple(row, -row[j], pivot) for row in done + waiting if j in row)
        if work > 4 * MOST_WORK:
            return None
        done.append(pivot)
    return [{k - n: value for k, value in row.items() if k >= n} for row in done]


def _enclosed_inverse(matrix: Ball) -> Ball:
    """With the rows and columns evened by powers of two, so that their units do not matter."""
    rows, columns = np.ones((len(matrix), 1)), np.ones((1, len(matrix)))
    for _ in range(12):
        sizes = abs(matrix.mid) * rows * columns
        rows = np.ldexp(rows, -(np.frexp(sizes.max(axis=1, keepdims=True))[1] // 2))
        columns = np.ldexp(columns, -(np.frexp(sizes.max(axis=0, keepdims=True))[1] // 2))
    with np.errstate(all="ignore"):
        one = balls.exact(np.eye(len(matrix)))
        inverse = solved(matrix * (rows * columns), one) * (columns.T * rows.T)
    if not np.isfinite(inverse.size).all():
        raise np.linalg.LinAlgError("the matrix is singular to working precision")
    return inverse
