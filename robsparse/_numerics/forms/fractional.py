"""Matrices that are rational in real parameters, as linear fractional forms.

    M(delta) = M + L Delta inv(I - F Delta) R,    Delta = diag(delta of each channel's owner)

This is a state-space system with Delta in the place of 1 / s, and it has the same algebra. That
algebra is done on `Rational` numbers, so a form knows how far its floats are from the true ones.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..matrices import balls
from ..matrices.balls import Ball
from ..matrices.rationals import Rational, assembled, zeros
from ..matrices.scaling import EPS
from ..matrices.state_space import solved
from ..support.arrays import Array
from ..support.lazy import cached_property
from .fewer_channels import Blocks, Reduction, reduced
from .poles import pole_within
from .recipes import Step, as_step, constant_step, loop_factor

MOST_CHANNELS = 4096  # before reduction; F alone then takes 130 MB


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
    """A fractional form, with the error of its numbers and the recipe that it was written by.

    For all values within `reach` times the ranges, the user's matrix is that of some M, L, R and
    F within `balls`. A form that is made from its five fields, or by ``dataclasses.replace``, has
    no history: it stands for those very numbers.
    """

    M: Array
    L: Array
    R: Array
    F: Array
    owners: tuple[Parameter | Remainder, ...]  # one for each channel
    reach: float = field(default=np.inf, init=False)  # finite if the radii hold whole channels
    numbers: tuple[Rational, ...] = field(default=(), init=False)  # M, L, R and F
    stored_recipe: Step | Array | None = field(default=None, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.M.shape

    @property
    def blocks(self) -> Blocks:
        return Blocks(*(self.numbers or map(Rational, (self.M, self.L, self.R, self.F))))

    @property
    def balls(self) -> tuple[Ball, ...]:
        """M, L, R and F."""
        return tuple(block.ball for block in self.blocks)

    @property
    def is_exact(self) -> bool:
        """Whether M, L, R and F are the user's own numbers, with no rounding."""
        return not any(block.rad.any() for block in self.numbers)

    @cached_property
    def recipe(self) -> Step | None:
        return None if self.stored_recipe is None else as_step(self.stored_recipe)

    @property
    def parameters(self) -> list[Parameter]:
        found = {owner for owner in self.owners if isinstance(owner, Parameter)}
        found.update(p for rest in self.remainders for p in rest.exponent.parameters)
        return sorted(found, key=lambda parameter: parameter.name)

    @property
    def places(self) -> Array:
        """Where each channel's owner is among the `parameters`, if there is no remainder."""
        place = {parameter.name: i for i, parameter in enumerate(self.parameters)}
        return np.array([place[owner.name] for owner in self.owners], int)

    @property
    def remainders(self) -> list[Remainder]:
        return [owner for owner in dict.fromkeys(self.owners) if isinstance(owner, Remainder)]

    @property
    def T(self) -> Form:
        return _derived(self.blocks.T, self.owners, "transpose", None, self)

    def __neg__(self) -> Form:
        M, L, R, F = self.blocks
        return _derived(Blocks(-M, -L, R, F), self.owners, "negative", None, self)

    def between(self, left: Array, right: Array) -> Form:
        """``left @ self @ right`` for constant matrices, not reduced."""
        return constant(left).times(self).times(constant(right))

    def part(self, rows: Any, columns: Any) -> Form:
        (M, L, R, F), (p, m) = self.blocks, self.shape
        chosen = np.arange(p)[rows], np.arange(m)[columns]
        blocks = Blocks(M[np.ix_(*chosen)], L[chosen[0]], R[:, chosen[1]], F)
        return _derived(blocks, self.owners, "part", chosen, self)

    def without(self, rows: slice, columns: slice) -> Form:
        """With exact zeros where these rows and columns meet; not reduced."""
        path = self.part(rows, columns).reduced()
        if not (path.owners or path.blocks.M.pattern.any()):
            return self
        taken = np.zeros(self.shape[0])
        kept = np.ones(self.shape[1])
        taken[rows] = 1
        kept[columns] = 0
        others = constant(np.diag(1 - taken)).times(self)
        rest = self.between(np.diag(taken), np.diag(kept))
        return placed(self.shape, [(0, 0, others), (0, 0, rest)])

    def times(self, other: Form) -> Form:
        """The matrix product, not reduced."""
        a = self.blocks
        b = other.blocks
        owners = _joined([self, other])
        first, k = len(self.owners), len(owners)
        L = assembled((self.shape[0], k), [(0, 0, a.L), (0, first, a.M @ b.L)])
        R = assembled((k, other.shape[1]), [(0, 0, a.R @ b.M), (first, 0, b.R)])
        F = assembled((k, k), [(0, 0, a.F), (0, first, a.R @ b.L), (first, first, b.F)])
        return _derived(Blocks(a.M @ b.M, L, R, F), owners, "product", None, self, other)

    def inverse(self) -> Form:
        M, L, R, F = self.blocks
        W = M.inverse()
        RW = R @ W
        return _derived(Blocks(W, -(W @ L), RW, F - RW @ L), self.owners, "inverse", None, self)

    def closed(self, into: Array, out: Array) -> Form:
        """The matrix once ``into @ out`` times its output is added to its input."""
        M, L, R, F = self.blocks
        E = loop_factor(M, Rational(into), Rational(out))
        ME, RE = M @ E, R @ E
        blocks = Blocks(M + ME @ M, L + ME @ L, R + RE @ M, F + RE @ L)
        return _derived(blocks, self.owners, "closed", None, self, constant(into), constant(out))

    def widened(self, errors: Sequence[Array]) -> Form:
        """With more radius on M, L, R and F."""
        blocks = Blocks(*map(Rational.widened, self.blocks, errors))
        return _made(blocks, self.owners, self.reach, self.recipe)

    def written_as(self, other: Form) -> Form:
        """With the recipe of another form of the same matrix."""
        return _made(self.blocks, self.owners, self.reach, other.recipe)

    def as_exponential_of(self, exponent: Form) -> Form:
        """With the recipe of the first rows of ``expm(exponent)``."""
        return _derived(
            self.blocks, self.owners, "exponential", len(self.M), exponent, reach=self.reach
        )

    def at(self, values: Mapping[str, float]) -> Array:
        """The matrix for these values, from the recipe; the other parameters are nominal."""
        return self.through_channels(values) if self.recipe is None else self.recipe.at(values)

    def through_channels(self, values: Mapping[str, float]) -> Array:
        """The same, from M, L, R and F."""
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
        one = np.eye(len(owner))
        M, L, R, F = self.balls
        # As seen from the centre, so that the first-order term has each parameter once.
        W = balls.solve(one - F * centre, one)
        fed = W @ R
        seen = L + (L * centre) @ W @ F
        moved = (seen * change) @ balls.solve(one - (W @ F) * change, fed)
        return M + (L * centre) @ fed + moved

    def with_channels(self, kept: Array) -> Form:
        """The matrix with every other channel's delta at zero."""
        kept = np.asarray(kept, int)
        owners = tuple(self.owners[i] for i in kept)
        return _made(self.blocks.only(kept), owners, self.reach, None)

    def reduced(self) -> Form:
        """The same matrix without the channels that no input reaches or no output sees."""
        if not self.owners:
            return self
        by_name = {owner.name: owner for owner in self.owners}
        numbers = {
            name: i if isinstance(owner, Parameter) else -1 - i
            for i, (name, owner) in enumerate(by_name.items())
        }
        owner = np.array([numbers[owner.name] for owner in self.owners])
        ends = np.array(
            [p.ends if isinstance(p, Parameter) else (-1, 1) for p in self.owners], float
        )
        found = reduced(Reduction(self.blocks, owner, ends, self.reach))
        if len(found.owner) == len(owner):
            return self
        by_number = {number: by_name[name] for name, number in numbers.items()}
        owners = tuple(by_number[number] for number in found.owner.tolist())
        return _made(found.blocks, owners, found.reach, self.recipe)


def _made(blocks: Blocks, owners: tuple, reach: float, recipe: Step | None) -> Form:
    form = Form(blocks.M.mid, blocks.L.mid, blocks.R.mid, blocks.F.mid, owners)
    vars(form).update(numbers=tuple(blocks), reach=reach, stored_recipe=recipe)
    return form


def _derived(
    blocks: Blocks, owners: tuple, operation: str, data: Any, *operands: Form, reach: float = np.inf
) -> Form:
    """The result of an operation. Constants need no recipe, and a form with no history has none."""
    recipe = None
    unwritten = [form for form in operands if form.recipe is None]
    if len(unwritten) < len(operands) and not any(form.owners for form in unwritten):
        steps = (form.recipe or constant_step(form.blocks.M) for form in operands)
        recipe = Step(operation, data, *steps)
    return _made(blocks, owners, min([reach, *(form.reach for form in operands)]), recipe)


def _delta(owner: Parameter | Remainder, values: Mapping[str, float]) -> float:
    if isinstance(owner, Parameter) and owner.name in values:
        return owner.delta(values[owner.name])
    return 0.0


def constant(M: Array | Rational) -> Form:
    M = M if isinstance(M, Rational) else Rational(M)
    rows, columns = M.shape
    return _made(Blocks(M, zeros((rows, 0)), zeros((0, columns)), zeros((0, 0))), (), np.inf, None)


def variable(parameter: Parameter) -> Form:
    numbers = (parameter.nominal, parameter.unit, 1.0, 0.0)
    blocks = Blocks(*(Rational(np.full((1, 1), float(number))) for number in numbers))
    recipe = Step("parameter", (parameter.name, parameter.nominal))
    return _made(blocks, (parameter,), np.inf, recipe)


def placed(shape: Any, parts: Iterable[tuple[int, int, Form]]) -> Form:
    """The sum of matrices, each with its corner at the given row and column; not reduced."""
    parts = list(parts)
    rows, columns = map(int, shape)
    forms = [form for _, _, form in parts]
    owners = _joined(forms)
    k = 0
    M = []
    L = []
    R = []
    F = []
    for i, j, form in parts:
        blocks = form.blocks
        M.append((i, j, blocks.M))
        L.append((i, k, blocks.L))
        R.append((k, j, blocks.R))
        F.append((k, k, blocks.F))
        k += len(form.owners)
    shapes = (rows, columns), (rows, k), (k, columns), (k, k)
    blocks = Blocks(*map(assembled, shapes, (M, L, R, F)))
    corners = [(int(i), int(j)) for i, j, _ in parts]
    return _derived(blocks, owners, "placed", ((rows, columns), corners), *forms)


def smallest(*forms: Form) -> Form:
    """Of several forms of one matrix, the one that reduces furthest, with the first's recipe."""
    best = min((form.reduced() for form in forms), key=lambda f: (len(f.owners), -f.reach))
    return best.written_as(forms[0])


def _joined(forms: Sequence[Form]) -> tuple[Parameter | Remainder, ...]:
    """The owners of all these forms' channels, in order, with one object for each name."""
    owners = tuple(owner for form in forms for owner in form.owners)
    if len(owners) > MOST_CHANNELS:
        raise ValueError(
            f"the model's parameters would occur {len(owners)} times in all, and the limit is "
            f"{MOST_CHANNELS}; factor the expressions, or use fewer parameters"
        )
    known: dict[str, Parameter | Remainder] = {}
    for owner in owners:
        first = known.setdefault(owner.name, owner)
        if first is not owner and first != owner and isinstance(owner, Parameter):
            raise ValueError(
                f"two different parameters are named {owner.name!r}; give each its own name, "
                "or use one ureal in both places"
            )
    return tuple(known[owner.name] for owner in owners)


def singular_point(form: Form) -> dict[str, float] | None:
    """Values in the ranges at or near which the form has a pole; None if none is found."""
    form = form.with_channels(np.flatnonzero([isinstance(p, Parameter) for p in form.owners]))
    parameters = form.parameters
    deltas = pole_within(form.F, form.places, np.array([p.ends for p in parameters]))
    if deltas is None:
        return None
    return {p.name: p.value(delta) for p, delta in zip(parameters, deltas, strict=True)}
