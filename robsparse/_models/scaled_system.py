"""A scaled, uncertain system with no loop left to close: what the lemmas speak of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.balls import rounded
from .._numerics.coordinates import better_basis, in_basis
from .._numerics.equations import Schur, schur
from .._numerics.scaling import Units, balance, choose_units, rescaled, size_of, typical_rate
from .._numerics.state_space import Matrices, assembled, reached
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
    """The system from ``[d; w]`` to ``[z; v]``, where ``w = Delta v`` and ``||Delta|| <= 1``.

    ::

        dx/dt = A x + B d + D w        [z; v] = [C; E] x + direct [d; w]
    """

    matrices: Matrices
    channels: Channels
    enclose: Callable[[], Matrices]  # the same as balls, which only a proof needs
    basis: Array | None = None  # if the state is no longer the scaled x, but inv(basis) x
    suggest: Callable[[], Array | None] | None = None  # a better basis, from knowing the structure

    @classmethod
    def of(cls, balls: Matrices, channels: Channels = NO_CHANNELS, basis: Any = None) -> System:
        return cls(balls.mid, channels, lambda: balls, basis)

    @cached_property
    def balls(self) -> Matrices:
        return self.enclose()

    @property
    def d(self) -> int:
        """The number of disturbances."""
        return self.matrices.B.shape[1] - len(self.channels.of_column)

    @property
    def z(self) -> int:
        """The number of compared outputs."""
        return len(self.matrices.C) - len(self.channels.of_row)

    @property
    def A(self) -> Array:
        return self.matrices.A

    @property
    def B(self) -> Array:
        return self.matrices.B[:, : self.d]

    @property
    def C(self) -> Array:
        return self.matrices.C[: self.z]

    @property
    def D(self) -> Array:
        return self.matrices.B[:, self.d :]

    @property
    def E(self) -> Array:
        return self.matrices.C[self.z :]

    @cached_property
    def form(self) -> Schur:
        return schur(self.A)

    @cached_property
    def conditioned(self) -> System:
        """This stable system, in other coordinates if its own would cost many digits."""
        if self.basis is not None or self.is_silent():
            return self
        basis = self.suggest() if self.suggest else better_basis(self.balls, self.form)
        if basis is None:
            return self
        return System.of(in_basis(self.balls, basis), self.channels, basis)

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """The factors on all outputs and on all inputs for the multipliers exp(theta)."""
        columns, rows = self.channels.weights(theta)
        return np.append(np.ones(self.z), rows), np.append(np.ones(self.d), columns)

    def weighted(self, theta: Array) -> tuple[Array, Array]:
        """D and E with the multipliers exp(theta) folded in."""
        columns, rows = self.channels.weights(theta)
        return self.D * columns, self.E * rows[:, None]

    def part(self, outputs: slice, inputs: slice, theta: Array) -> System:
        """The certain system between some of the weighted inputs and outputs."""
        weights = self.weights(theta)

        def enclose() -> Matrices:
            return self.balls.weighted(*map(rounded, weights)).part(outputs, inputs)

        matrices = self.matrices.weighted(*weights).part(outputs, inputs)
        return System(matrices, NO_CHANNELS, enclose, self.basis, self.suggest)

    def nominal(self) -> System:
        if not self.channels.count:
            return self
        return self.part(slice(self.z), slice(self.d), np.zeros(self.channels.count))

    def is_silent(self) -> bool:
        """Whether no chain of non-zero entries leads from d to z, so that z is exactly zero."""
        return not self._leads_to_z(through_states=True)

    def has_feedthrough(self) -> bool:
        """Whether such a chain passes no state, which makes the H2 norm infinite."""
        return self._leads_to_z(through_states=False)

    def _leads_to_z(self, *, through_states: bool) -> bool:
        A, B, C, D = self.balls.map(lambda M: M.size > 0)
        n, (outputs, inputs) = len(A), D.shape
        links = np.zeros((n + outputs + inputs,) * 2, bool)
        x, y, u = slice(n), slice(n, n + outputs), slice(n + outputs, None)
        links[x, x], links[x, u], links[y, x], links[y, u] = A, B & through_states, C, D
        links[u, y][self.d :, self.z :] = self.channels.of_column[:, None] == self.channels.of_row
        start = np.zeros(len(links), bool)
        start[u][: self.d] = True
        return bool(reached(links, start)[y][: self.z].any())


def scale_blocks(
    blocks: Sequence[Block], units: Units, KC: Array
) -> tuple[Array, Array, Array, Channels]:
    """Stacked D, EA and EB in `units`, for radius one. KC is a typical map from x to u."""
    m, n = KC.shape
    index = [i for i, block in enumerate(blocks) if block.acts]
    D, EA, EB, unit = [np.zeros((n, 0))], [np.zeros((0, n))], [np.zeros((0, m))], []
    for block in (blocks[i] for i in index):
        root = block.rho**0.5
        entering = _scaled(root, block.D, over=[units.x[:, None], units.rate])
        reading = _scaled(root, abs(block.EA) + abs(block.EB) @ abs(KC), [units.x])
        share = size_of(np.sqrt(size_of(entering)) / np.sqrt(size_of(reading)))
        D.append(rescaled(entering, over=[share]))
        EA.append(_scaled(root, block.EA, [share, units.x]))
        EB.append(_scaled(root, block.EB, [share]))
        unit.append(np.square(units.d / share))
    order = np.arange(len(index))
    channels = Channels(
        np.repeat(order, [part.shape[1] for part in D[1:]]),
        np.repeat(order, [len(part) for part in EA[1:]]),
        np.array(index, int),
        np.array(unit),
        len(blocks),
    )
    return np.hstack(D), np.vstack(EA), np.vstack(EB), channels


def _scaled(factor: float, M: Array, times: Sequence[Any] = (), over: Sequence[Any] = ()) -> Array:
    """``factor * M``, rescaled before it can underflow."""
    power = size_of(np.array(factor))
    return factor / power * rescaled(M, [power, *times], over)


def coupling_sizes(A: Array, blocks: Sequence[Block], KC: Array) -> Array:
    """How strongly each state can drive each other one, through A or the uncertainty."""
    sizes = abs(A)
    for block in blocks:
        reading = abs(block.EA) + abs(block.EB) @ abs(KC)
        sizes = sizes + block.rho * np.outer(abs(block.D).max(axis=1), reading.max(axis=0))
    return sizes


def in_units(system: Matrices, units: Units, d: int, z: int) -> Matrices:
    """A system in `units`, which apply to its first d inputs and z outputs."""
    A, B, C, D = system
    inputs = np.where(np.arange(B.shape[1]) < d, units.d, 1.0)
    outputs = np.where(np.arange(len(C)) < z, units.z, 1.0)[:, None]
    rows = [units.x[:, None], units.rate]
    return Matrices(
        rescaled(A, [units.x], rows),
        rescaled(B, over=[*rows, inputs]),
        rescaled(C, [units.x], [outputs]),
        rescaled(D, over=[outputs, inputs]),
    )


def scaled_system(given: Matrices, blocks: Sequence[Block] = ()) -> tuple[System, Units]:
    """A user's system in balanced units."""
    A, B, C, direct = given
    no_loop = np.zeros((0, len(A)))
    rate = typical_rate(A)
    units = choose_units(rate, balance(coupling_sizes(A, blocks, no_loop) / rate, B, C), B, C)
    if (excess := size_of(rescaled(direct, over=[units.d, units.z]))) > 1:
        units = replace(units, z=units.z * excess)
    D, E, _, channels = scale_blocks(blocks, units, no_loop)
    A, B, C, direct = in_units(given, units, B.shape[1], len(C)).map(lambda M: rounded(M, 0))
    direct = rounded(np.pad(direct.mid, [(0, len(E)), (0, D.shape[1])]), 0)
    scaled = Matrices(A, assembled([[B, rounded(D)]]), assembled([[C], [rounded(E)]]), direct)
    return System.of(scaled, channels), units
