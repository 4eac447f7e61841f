"""Matrices that are rational in real parameters, as linear fractional forms.

    M(delta) = M + L Delta inv(I - F Delta) R,    Delta = diag(delta of each channel's owner)

This is a state-space system with Delta in the place of 1 / s, and it has the same algebra.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm

from . import balls
from .arrays import Array
from .balls import Ball, exact
from .scaling import EPS
from .state_space import solved

_ZERO = 64 * EPS  # a sum this small beside its terms is a zero that round-off has blurred
_MOST_CELLS = 4000  # in which to show that a denominator keeps its sign


@dataclass(frozen=True)
class Parameter:
    """A named real number, ``nominal + unit * delta``, with delta within [-1, 1]."""

    name: str
    nominal: float
    low: float
    high: float

    @property
    def unit(self) -> float:
        return max(self.high - self.nominal, self.nominal - self.low) or abs(self.nominal) or 1.0

    @property
    def ends(self) -> tuple[float, float]:
        """The range, in delta."""
        return self.delta(self.low), self.delta(self.high)

    def delta(self, value: float) -> float:
        return (value - self.nominal) / self.unit

    def value(self, delta: float) -> float:
        """The value at delta. The ends of the range come back exactly."""
        ends = [end for end in (self.low, self.high) if abs(delta - self.delta(end)) <= 16 * EPS]
        return float(ends[0] if ends else self.nominal + self.unit * delta)


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a rational form leaves out of a matrix exponential. It owns `size` channels in a row.

    ``(expm(exponent) - rational)[rows, columns] = left * Delta * right``, with ``|Delta| <= 1``.
    """

    name: str
    exponent: Form
    rational: Form
    degrees: tuple[int, int]  # of the Pade approximant's numerator and denominator
    left: Array  # one for each row; zero where nothing is left out
    right: Array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remainder) and other.name == self.name  # a hash of its exponent

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def size(self) -> int:
        return int(max(np.count_nonzero(self.left), np.count_nonzero(self.right)))

    def block(self, error: Array) -> Array:
        """Delta for a given error."""
        rows, columns = np.flatnonzero(self.left), np.flatnonzero(self.right)
        part = error[np.ix_(rows, columns)] / np.outer(self.left[rows], self.right[columns])
        return np.pad(part, [(0, self.size - len(rows)), (0, self.size - len(columns))])

    def delta(self, values: Mapping[str, float], channels: int) -> Array:
        """Delta at these values, once for each of its copies among that many channels."""
        error = expm(self.exponent.at(values))[: len(self.left)] - self.rational.at(values)
        return np.kron(np.eye(channels // self.size), self.block(error))


@dataclass(frozen=True, eq=False)
class Form:
    M: Array
    L: Array
    R: Array
    F: Array
    owners: tuple[Parameter | Remainder, ...]  # one for each channel

    @property
    def shape(self) -> tuple[int, ...]:
        return self.M.shape

    @property
    def is_exact(self) -> bool:
        """Whether M, L, R and F are the user's own numbers, with no rounding."""
        return not self.owners

    @property
    def parameters(self) -> list[Parameter]:
        found = {owner for owner in self.owners if isinstance(owner, Parameter)}
        found.update(p for rest in self.remainders for p in rest.exponent.parameters)
        return sorted(found, key=lambda parameter: parameter.name)

    @property
    def places(self) -> Array:
        """Where each channel's owner is among the `parameters`, if there is no remainder."""
        names = [parameter.name for parameter in self.parameters]
        return np.array([names.index(owner.name) for owner in self.owners], int)

    @property
    def remainders(self) -> list[Remainder]:
        return [owner for owner in dict.fromkeys(self.owners) if isinstance(owner, Remainder)]

    @property
    def T(self) -> Form:
        return Form(self.M.T, self.R.T, self.L.T, self.F.T, self.owners)

    def between(self, left: Array, right: Array) -> Form:
        """``left @ self @ right`` for constant matrices, not reduced."""
        L, R = _product(left, self.L), _product(self.R, right)
        return Form(left @ self.M @ right, L, R, self.F, self.owners)

    def part(self, rows: Any, columns: Any) -> Form:
        return replace(self, M=self.M[rows][:, columns], L=self.L[rows], R=self.R[:, columns])

    def times(self, other: Form) -> Form:
        """The matrix product, not reduced."""
        F = block_diag(self.F, other.F)
        F[: len(self.F), len(self.F) :] = _product(self.R, other.L)
        L = np.hstack([self.L, _product(self.M, other.L)])
        R = np.vstack([_product(self.R, other.M), other.R])
        return Form(self.M @ other.M, L, R, F, _joined([self, other]))

    def inverse(self) -> Form:
        W = solved(self.M, np.eye(len(self.M)))
        R = _product(self.R, W)
        return Form(W, -W @ self.L, R, self.F - R @ self.L, self.owners)

    def at(self, values: Mapping[str, float]) -> Array:
        """The matrix for these values; the other parameters are nominal."""
        delta = np.diag([_delta(owner, values) for owner in self.owners]).reshape(self.F.shape)
        for rest in self.remainders:
            own = np.flatnonzero([owner == rest for owner in self.owners])
            delta[np.ix_(own, own)] = rest.delta(values, len(own))
        return self.M + self.L @ delta @ solved(np.eye(len(delta)) - self.F @ delta, self.R)

    def enclosed(self, boxes: Array) -> Ball:
        """A ball that holds the matrix on each box of deltas, shaped (boxes, parameters, 2)."""
        owner = self.places
        centre = boxes.mean(axis=2)[:, None, owner]
        change = Ball(0 * centre, np.ptp(boxes, axis=2)[:, None, owner] / 2 + 4 * EPS)
        one, F = np.eye(len(owner)), exact(self.F)
        # As seen from the centre, so that the first-order term has each parameter once.
        W = balls.solve(one - F * centre, one)
        R, L = W @ self.R, self.L + (exact(self.L) * centre) @ W @ F
        moved = (L * change) @ balls.solve(one - (W @ F) * change, R)
        return self.M + (exact(self.L) * centre) @ R + moved

    def with_channels(self, kept: Array) -> Form:
        """The matrix with every other channel's delta at zero."""
        owners = tuple(self.owners[i] for i in kept)
        return Form(self.M, self.L[:, kept], self.R[kept], self.F[np.ix_(kept, kept)], owners)

    def reduced(self) -> Form:
        """The same matrix without the channels that no input reaches or no output sees."""
        return _reachable(_reachable(self).T).T


def _delta(owner: Parameter | Remainder, values: Mapping[str, float]) -> float:
    is_given = isinstance(owner, Parameter) and owner.name in values
    return owner.delta(values[owner.name]) if is_given else 0.0  # type: ignore


def constant(M: Array) -> Form:
    return Form(M, M[:, :0], M[:0], np.zeros((0, 0)), ())


def variable(parameter: Parameter) -> Form:
    one = np.ones((1, 1))
    return Form(parameter.nominal * one, parameter.unit * one, one, 0 * one, (parameter,))


def placed(shape: Any, parts: Iterable[tuple[int, int, Form]]) -> Form:
    """The sum of matrices, each with its corner at the given row and column; not reduced."""
    M, L, R, forms = np.zeros(shape), [np.zeros((shape[0], 0))], [np.zeros((0, shape[1]))], []
    for i, j, form in parts:
        rows, columns = slice(i, i + form.shape[0]), slice(j, j + form.shape[1])
        M[rows, columns] += form.M
        if form.owners:
            forms.append(form)
            L.append(np.zeros((shape[0], len(form.F))))
            R.append(np.zeros((len(form.F), shape[1])))
            L[-1][rows], R[-1][:, columns] = form.L, form.R
    F = block_diag(np.zeros((0, 0)), *(form.F for form in forms))
    return Form(M, np.hstack(L), np.vstack(R), F, _joined(forms))


def smallest(*forms: Form) -> Form:
    """Of several forms of one matrix, the one that reduces furthest."""
    return min((form.reduced() for form in forms), key=lambda form: len(form.owners))


def _joined(forms: Sequence[Form]) -> tuple[Parameter | Remainder, ...]:
    owners = tuple(owner for form in forms for owner in form.owners)
    known: dict[str, Parameter | Remainder] = {}
    for owner in owners:
        if known.setdefault(owner.name, owner) != owner and isinstance(owner, Parameter):
            raise ValueError(
                f"two different parameters are named {owner.name!r}; give each its own name, "
                "or use one ureal in both places"
            )
    return tuple(known[owner.name] for owner in owners)


def _product(A: Array, B: Array) -> Array:
    return _cleaned(A @ B, abs(A) @ abs(B))


def _cleaned(value: Array, terms: Array) -> Array:
    return np.where(abs(value) <= _ZERO * terms, 0.0, value)


def _reachable(form: Form) -> Form:
    """Kalman's reduction, with a subspace for each parameter.

    Elimination judges each entry beside its own terms. A singular value would judge it beside the
    largest entry, and drop a real dependence from a model that spans many decades.
    """
    if not form.owners:
        return form
    names = np.array([owner.name for owner in form.owners])
    spans = [_Span(np.flatnonzero(names == name)) for name in dict.fromkeys(names)]
    # Pivots are chosen in units in which each channel's signal is of order one.
    size = abs(form.R).max(axis=1, initial=0)
    for _ in range(len(size)):
        if size.all():
            break
        size = np.where(size > 0, size, abs(form.F) @ size)
    size = np.where(size > 0, size, 1.0)
    pending = [(column, abs(column)) for column in form.R.T if column.any()]
    for span in spans:  # a remainder's channels cannot be mixed
        is_driven = form.R[span.channels].any() or form.F[span.channels].any()
        if is_driven and isinstance(form.owners[span.channels[0]], Remainder):
            span.keep_all()
            pending += [(column, abs(column)) for column in form.F[:, span.channels].T]
    for vector, terms in pending:
        for span in spans:
            if (new := span.admit(vector, terms, size)) is not None:
                F = form.F[:, span.channels]
                pending.append((F @ new[0], abs(F) @ new[1]))
    kept = [int(span.channels[pivot]) for span in spans for pivot in span.pivots]
    if len(kept) == len(names):
        return form
    V = np.zeros((len(names), len(kept)))
    V[np.concatenate([span.channels for span in spans])] = block_diag(*(s.basis for s in spans))
    owners = tuple(form.owners[i] for i in kept)
    return Form(form.M, _product(form.L, V), form.R[kept], _product(form.F[kept], V), owners)


class _Span:
    """A subspace of one parameter's channels, in reduced echelon form."""

    def __init__(self, channels: Array) -> None:
        self.channels = channels
        self.pivots: list[int] = []
        self.basis = np.zeros((len(channels), 0))

    def keep_all(self) -> None:
        self.pivots, self.basis = list(range(len(self.channels))), np.eye(len(self.channels))

    def admit(self, vector: Array, terms: Array, size: Array) -> tuple[Array, Array] | None:
        """Take in a vector; return its new direction and that one's terms, if it has one."""
        x, terms = vector[self.channels], terms[self.channels]
        if len(self.pivots) == len(x) or not x.any():
            return None
        terms = terms + abs(self.basis) @ terms[self.pivots]
        x = _cleaned(x - self.basis @ x[self.pivots], terms)
        if not x.any():
            return None
        pivot = int((abs(x) / size[self.channels]).argmax())
        x = x / x[pivot]
        update = np.outer(x, self.basis[pivot])
        self.basis = np.column_stack([_cleaned(self.basis - update, abs(update)), x])
        self.pivots.append(pivot)
        return x, abs(x)


def singular_point(form: Form) -> dict[str, float] | None:
    """Values in the ranges at or near which the form has a pole; None if it has none.

    ``I - F Delta`` is regular on a cell if, seen from its centre, ``|F|`` contracts.
    """
    form = form.with_channels(np.flatnonzero([isinstance(p, Parameter) for p in form.owners]))
    parameters = form.parameters
    owner = form.places
    ends = np.array([p.ends for p in parameters]).reshape(-1, 2)
    cells, one = [ends], np.eye(len(owner))
    for _ in range(_MOST_CELLS):
        if not cells:
            return None
        cell = cells.pop()
        centre, half = cell.mean(axis=1), np.ptp(cell, axis=1) / 2
        shifted = one - form.F * centre[owner]
        if np.linalg.det(shifted) <= 0 or 0 < half.max(initial=0) < 1e-7:
            break
        spread = abs(solved(shifted, form.F)) * half[owner]
        if abs(np.linalg.eigvals(spread)).max(initial=0) > 0.99:
            effect = np.sqrt(spread * spread.T).sum(axis=0) + 0.01 * half[owner]
            axis, halves = np.bincount(owner, effect).argmax(), [cell.copy(), cell.copy()]
            halves[0][axis, 1] = halves[1][axis, 0] = centre[axis]
            cells += halves
    return {p.name: p.value(delta) for p, delta in zip(parameters, centre, strict=True)}
