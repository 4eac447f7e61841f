"""A scaled, uncertain system with no loop left to close: what the lemmas speak of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numerics.arrays import Array
from .._numerics.equations import Schur, schur
from .._numerics.scaling import Units, balance, choose_units, size_of, typical_rate
from .uncertainty import Block


@dataclass(frozen=True, eq=False)
class Channels:
    """How the columns of D and the rows of E divide among the blocks that have an effect."""

    of_column: Array
    of_row: Array
    index: Array  # each block's place in the user's list
    unit: Array  # the user's multiplier for a scaled multiplier of one
    total: int  # the length of the user's list

    @property
    def count(self) -> int:
        return len(self.index)

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """The factors on D's columns and E's rows for the multipliers exp(theta)."""
        return np.exp(theta[self.of_column] / 2), np.exp(-theta[self.of_row] / 2)

    def totals(self, per_column: Array, per_row: Array) -> tuple[Array, Array]:
        """Sums over each block's columns, and over its rows."""
        return (
            np.bincount(self.of_column, per_column, self.count),
            np.bincount(self.of_row, per_row, self.count),
        )


NO_CHANNELS = Channels(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0), 0)


@dataclass(frozen=True, eq=False)
class System:
    """``dx/dt = (A + D Delta E) x + B d``, ``z = C x``, with block-diagonal ``||Delta|| <= 1``."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    channels: Channels
    sizes: Array  # the summed sizes of the terms that made each entry of A; scales its round-off

    @cached_property
    def form(self) -> Schur:
        return schur(self.A)

    def weighted(self, theta: Array) -> tuple[Array, Array]:
        """D and E with the multipliers exp(theta) folded in."""
        columns, rows = self.channels.weights(theta)
        return self.D * columns, self.E * rows[:, None]

    def nominal(self) -> System:
        if not self.channels.count:
            return self
        return replace(self, D=self.D[:, :0], E=self.E[:0], channels=NO_CHANNELS)

    def is_silent(self) -> bool:
        """Whether no chain of non-zero entries leads from d to z, so that z is exactly zero."""
        links = (self.sizes > 0) | (abs(self.D) @ self._same_block() @ abs(self.E) > 0)
        reached = frontier = self.B.any(axis=1)
        while frontier.any():
            frontier = links[:, frontier].any(axis=1) & ~reached
            reached = reached | frontier
        return not self.C[:, reached].any()

    def _same_block(self) -> Array:
        return self.channels.of_column[:, None] == self.channels.of_row


def certain_system(A: Array, B: Array, C: Array) -> System:
    """A system without uncertainty, in the units given."""
    return System(A, B, C, B[:, :0], C[:0], NO_CHANNELS, abs(A))


def scale_blocks(
    blocks: Sequence[Block], units: Units, KC: Array
) -> tuple[Array, Array, Array, Channels]:
    """Stacked D, EA and EB in `units`, for radius one. KC is a typical map from x to u."""
    m, n = KC.shape
    index = [i for i, block in enumerate(blocks) if block.acts]
    D, EA, EB, unit = [np.zeros((n, 0))], [np.zeros((0, n))], [np.zeros((0, m))], []
    for block in (blocks[i] for i in index):
        entering = block.rho**0.5 * block.D / units.x[:, None] / units.rate
        reading = block.rho**0.5 * (abs(block.EA) + abs(block.EB) @ abs(KC)) * units.x
        share = size_of(np.sqrt(size_of(entering) / size_of(reading)))
        D.append(entering / share)
        EA.append(block.rho**0.5 * share * block.EA * units.x)
        EB.append(block.rho**0.5 * share * block.EB)
        unit.append((units.d / share) ** 2)
    order = np.arange(len(index))
    channels = Channels(
        np.repeat(order, [part.shape[1] for part in D[1:]]),
        np.repeat(order, [len(part) for part in EA[1:]]),
        np.array(index, int),
        np.array(unit),
        len(blocks),
    )
    return np.hstack(D), np.vstack(EA), np.vstack(EB), channels


def coupling_sizes(A: Array, blocks: Sequence[Block], KC: Array) -> Array:
    """How strongly each state can drive each other one, through A or the uncertainty."""
    sizes = abs(A)
    for block in blocks:
        reading = abs(block.EA) + abs(block.EB) @ abs(KC)
        sizes = sizes + block.rho * np.outer(abs(block.D).max(axis=1), reading.max(axis=0))
    return sizes


def scaled_system(
    A: Array, B: Array, C: Array, blocks: Sequence[Block] = ()
) -> tuple[System, Units]:
    """A user's system in balanced units."""
    no_loop = np.zeros((0, len(A)))
    rate = typical_rate(A)
    units = choose_units(rate, balance(coupling_sizes(A, blocks, no_loop) / rate, B, C), B, C)
    D, E, _, channels = scale_blocks(blocks, units, no_loop)
    x, rate = units.x, units.rate
    A = A * x / x[:, None] / rate
    return System(
        A, B / x[:, None] / rate / units.d, C * x / units.z, D, E, channels, abs(A)
    ), units
