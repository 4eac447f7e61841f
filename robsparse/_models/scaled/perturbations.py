"""Admissible perturbations, as one block-diagonal matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..._numerics.forms.fractional import Parameter, Remainder
from ..._numerics.matrices.balls import rounded
from ..._numerics.matrices.state_space import with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.delays import DelayLine
from ..uncertain.uncertainty import Block
from .channels import Channels
from .kinds import DELAY, REAL
from .scaled_system import System

_MOST_CORNERS = 32  # up to this many, every corner of the ranges is a start
# The states that all delays' filters share, and the range of the cap on each one's.
_FILTER_STATES, _FILTER_ORDERS = 200, (4, 16)


class Deltas:
    """The set of perturbations within `scale` times the ranges.

    A perturbation is the block-diagonal Delta of ``w = Delta v``, of this `shape`. A block is a
    number in its range times the identity, or a matrix of norm at most `scale`, or a remainder,
    which follows from the parameters' values. A delay's block is zero: `delayed` puts it in force.
    """

    def __init__(self, channels: Channels, scale: float = 1.0) -> None:
        self.channels, self.scale = channels, scale
        self.shape = len(channels.of_column), len(channels.of_row)
        sources = channels.acting
        is_number = [isinstance(s, Parameter) or getattr(s, "is_scalar", False) for s in sources]
        self._is_number = np.array(is_number, bool)
        # The index in Delta of the diagonals of all blocks that are numbers.
        self._diagonal = tuple(
            np.flatnonzero(self._is_number[of]) for of in (channels.of_column, channels.of_row)
        )
        # The block of each entry on that diagonal.
        self._owner = channels.of_row[self._diagonal[1]]
        self._matrices = [
            i for i, s in enumerate(sources) if isinstance(s, Block) and not is_number[i]
        ]
        self._remainders = [i for i, s in enumerate(sources) if isinstance(s, Remainder)]
        self._low, self._high = scale * channels.ends.T

    def _place(self, block: int) -> tuple[Array, ...]:
        """The index of a block in Delta."""
        return np.ix_(self.channels.of_column == block, self.channels.of_row == block)

    def numbers(self, M: Array) -> Array:
        """For each block that is a number, the mean of its diagonal; zero for the others."""
        count = self.channels.count
        repeats = np.maximum(np.bincount(self._owner, minlength=count), 1)
        return np.bincount(self._owner, M[self._diagonal], count) / repeats

    def with_numbers(self, numbers: Array, rest: Array | None = None) -> Array:
        """The perturbation with these numbers, and with the matrix blocks of `rest`."""
        delta = np.zeros(self.shape) if rest is None else rest.copy()
        delta[self._diagonal] = numbers[self._owner]
        for i in self._remainders:
            source: Any = self.channels.acting[i]
            try:
                block = source.delta(self.values(delta), (self.channels.of_row == i).sum())
            except np.linalg.LinAlgError:  # a denominator vanishes, which counts as unstable
                block = np.nan
            delta[self._place(i)] = block
        return delta

    def with_reals(self, reals: Array, rest: Array) -> Array:
        """The perturbation `rest`, with the real parameters as near to `reals` as is admissible."""
        numbers = self.numbers(rest)
        numbers[self.channels.are(REAL)] = reals
        return self.with_numbers(np.clip(numbers, self._low, self._high), rest)

    def times(self, factor: float, delta: Array) -> Array:
        """A multiple of a perturbation, with its remainders worked out again."""
        return self.with_numbers(factor * self.numbers(delta), factor * delta)

    def size(self, delta: Array) -> float:
        """The least factor on the ranges that admits a perturbation."""
        numbers = self.numbers(delta)
        low, high = self.channels.ends.T
        sizes = numbers[numbers != 0] / np.where(numbers > 0, high, low)[numbers != 0]
        norms = [np.linalg.norm(delta[self._place(i)], 2) for i in self._matrices]
        return float(max([*sizes, *norms], default=0))

    def nearest(self, M: Array) -> Array:
        """The admissible perturbation nearest to M."""
        delta = np.zeros(self.shape)
        for place in map(self._place, self._matrices):
            U, sizes, V = np.linalg.svd(M[place], full_matrices=False)
            delta[place] = U * np.minimum(sizes, self.scale) @ V
        return self.with_numbers(np.clip(self.numbers(M), self._low, self._high), delta)

    def direction(self, gradient: Array) -> Array:
        """The gradient within the structure, with every block brought to the size of its range."""
        direction = np.zeros(self.shape)
        direction[self._diagonal] = np.sign(self.numbers(gradient))[self._owner]
        for place in map(self._place, self._matrices):
            direction[place] = gradient[place] / (np.linalg.norm(gradient[place], 2) or 1.0)
        return self.scale * direction

    def effects(self, gradient: Array) -> Array:
        """For each block, how much a function with this gradient changes across its range."""
        effects = abs(np.bincount(self._owner, gradient[self._diagonal], self.channels.count))
        for i in self._matrices:
            effects[i] = np.linalg.norm(gradient[self._place(i)], "nuc")
        return effects * (self._high - self._low) / 2

    def flips(self, delta: Array, gradient: Array, most: int) -> list[Array]:
        """The perturbation with one block on its other side, for those that hold it least."""
        numbers, found = self.numbers(delta), []
        other = np.where(numbers < (self._low + self._high) / 2, self._high, self._low)
        for i in np.argsort(self.effects(gradient), kind="stable")[:most]:
            if self._is_number[i]:
                flipped = np.where(np.arange(len(other)) == i, other, numbers)
                found.append(self.with_numbers(flipped, delta))
            elif i in self._matrices:
                found.append(np.where(self.channels.of_row == i, -delta, delta))
        return found

    def alternatives(self, delta: Array) -> Iterator[tuple[int, list[Array]]]:
        """For each block that is a number, the perturbation with it at nominal and at its ends."""
        numbers = self.numbers(delta)
        for i in np.flatnonzero(self._is_number):
            others = {self._low[i], 0.0, self._high[i]} - {numbers[i]}
            own = np.arange(len(numbers)) == i
            yield int(i), [self.with_numbers(np.where(own, x, numbers), delta) for x in others]

    def samples(self, count: int, seed: int) -> list[Array]:
        """Random perturbations in opposite pairs; every other pair is extreme."""
        rng, found = np.random.default_rng(seed), []
        for pair in range((count + 1) // 2):
            far = 1e6 * self.scale * rng.standard_normal(self.shape)
            sizes = rng.uniform(size=self.channels.count)[self.channels.of_row] if pair % 2 else 1
            found += [self.nearest(self.nearest(side * far) * sizes) for side in (1, -1)]
        return found[:count]

    def starts(self, count: int, seed: int) -> list[Array]:
        """Where a search begins: nominal, samples, and the corners if they are few."""
        found = [np.zeros(self.shape), *self.samples(count, seed)]
        if 2 ** self._is_number.sum() <= _MOST_CORNERS and self.channels.any_constant:
            ranges = zip(self._low, self._high, self._is_number, strict=True)
            sides = [(low, high) if is_number else (0.0,) for low, high, is_number in ranges]
            found += [self.with_numbers(np.array(corner)) for corner in product(*sides)]
        return list({(delta + 0.0).tobytes(): delta for delta in found}.values())

    def for_user(self, delta: Array) -> list[Array]:
        """One matrix for each of the user's blocks, of norm at most its rho."""
        blocks = [s for s in self.channels.sources if isinstance(s, Block)]
        parts = [np.zeros((block.D.shape[1], len(block.EA))) for block in blocks]
        for i, index in enumerate(self.channels.index):
            if index < len(blocks):
                parts[index] = blocks[index].rho * delta[self._place(i)]
        return parts

    def values(self, delta: Array) -> dict[str, float]:
        """The value of each parameter of an uncertain system."""
        pairs = zip(self.channels.acting, self.numbers(delta), strict=True)
        found = {s.name: s.value(number) for s, number in pairs if isinstance(s, Parameter)}
        return dict(sorted(found.items()))

    @cached_property
    def _all_names(self) -> list[str]:
        """Each source's name. A block gives way to a parameter, and to an earlier block."""
        sources = self.channels.sources
        names, taken = [], {s.name for s in sources if not isinstance(s, Block)}
        for source in sources:
            name = source.name
            while isinstance(source, Block) and name in taken:
                name += "'"
            names.append(name)
            taken.add(name)
        return names

    @property
    def names(self) -> list[str]:
        """Each block's name."""
        return [self._all_names[i] for i in self.channels.index]

    def by_name(self, delta: Array) -> dict[str, Any]:
        """The parameters' values, and each of the user's blocks: a number, or else its matrix."""
        named: dict[str, Any] = self.values(delta)
        blocks = zip(self._all_names, self.channels.sources, self.for_user(delta), strict=False)
        for name, block, part in blocks:
            named[name] = float(part[0, 0]) if getattr(block, "is_scalar", False) else part
        return named


def perturbed(system: System, delta: Array) -> System:
    """The system with one perturbation in force. Its w and v remain, for a further one."""
    if not np.isfinite(delta).all():
        raise np.linalg.LinAlgError("a sampled matrix is not finite at these parameters")
    changed = with_gain(system.matrices, delta)
    return replace(
        system, matrices=changed, enclose=lambda: changed.map(rounded), suggest=None, factor=None
    )


def delayed(system: System, shares: Array | float = 1.0, bandwidth: float = 0.0) -> System:
    """The system with a delay line for these shares of its delays. Its w and v remain.

    The delays' ports come last, and each is closed by ``w = v(t - delay) - v(t)``. This serves to
    find a worst case, and never to prove one. The line is accurate up to the fastest pole, or to
    `bandwidth` if that is higher.
    """
    channels, matrices = system.channels, system.matrices
    if not len(channels.delays):
        return system
    owners = channels.of_row[channels.are(DELAY)[channels.of_row]]
    delays = np.diag((shares * channels.delays)[owners - owners[0]])
    if delays.any():
        k = len(delays)
        bandwidth = float(abs(np.linalg.eigvals(system.A)).max(initial=bandwidth))
        most = int(np.clip(_FILTER_STATES // k, *_FILTER_ORDERS))
        line = DelayLine(delays, bandwidth, system.step, most)
        longer = line.before(matrices)
        gain = np.eye(k)[line.rows] * line.taps(delays)
        gain[:k] -= np.eye(k)
        try:
            longer = with_gain(longer, gain)
        except np.linalg.LinAlgError:  # an ill-posed loop counts as unstable
            longer = longer._replace(A=np.full_like(longer.A, np.inf))
        matrices = longer.part(slice(None), slice(matrices.B.shape[1]))
    return System(matrices, channels, lambda: matrices.map(rounded), system.step)


def frozen(system: System, delta: Array) -> System:
    """The system with its constant blocks in force, and only the others left."""
    channels = system.channels
    varying = channels.only(~channels.constant)
    rows, columns = len(varying.of_row), len(varying.of_column)
    delta = delta.copy()
    delta[:columns] = 0
    return perturbed(system, delta).between(
        slice(system.z + rows), slice(system.d + columns), varying
    )
