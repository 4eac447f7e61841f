"""Admissible perturbations, as one block-diagonal matrix of norm at most one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._numerics.arrays import Array
from .._numerics.balls import rounded
from .._numerics.state_space import Matrices
from .scaled_system import Channels, System
from .uncertainty import Block


class Deltas:
    def __init__(self, channels: Channels, blocks: tuple[Block, ...]) -> None:
        self._channels, self._blocks = channels, blocks
        self.shape = len(channels.of_column), len(channels.of_row)

    def _places(self) -> Iterator[tuple[tuple[Array, ...], int]]:
        """Each acting block's place in the matrix, and in the user's list."""
        channels = self._channels
        for i, index in enumerate(channels.index):
            yield np.ix_(channels.of_column == i, channels.of_row == i), index

    def _structured(self, M: Array, place: tuple[Array, ...], index: int) -> Array:
        part = M[place]
        return np.eye(len(part)) * part.diagonal().mean() if self._blocks[index].repeated else part

    def nearest(self, M: Array) -> Array:
        """The admissible perturbation nearest to M."""
        delta = np.zeros(self.shape)
        for place, index in self._places():
            U, sizes, V = np.linalg.svd(self._structured(M, place, index), full_matrices=False)
            delta[place] = U * np.minimum(sizes, 1) @ V
        return delta

    def direction(self, gradient: Array) -> Array:
        """The gradient within the structure, with every block brought to norm one."""
        direction = np.zeros(self.shape)
        for place, index in self._places():
            part = self._structured(gradient, place, index)
            direction[place] = part / (np.linalg.norm(part, 2) or 1.0)
        return direction

    def flips(self, delta: Array) -> list[Array]:
        """The perturbation with each block's sign reversed in turn."""
        channels = self._channels
        return [np.where(channels.of_row == i, -delta, delta) for i in range(channels.count)]

    def samples(self, count: int, seed: int) -> list[Array]:
        """Random perturbations in opposite pairs; every other pair is extreme."""
        rng, found = np.random.default_rng(seed), []
        for pair in range((count + 1) // 2):
            delta = self.nearest(1e6 * rng.standard_normal(self.shape))
            if pair % 2:
                delta *= rng.uniform(size=self._channels.count)[self._channels.of_row]
            found += [delta, -delta]
        return found[:count]

    def for_user(self, delta: Array) -> list[Array]:
        """One matrix for each of the user's blocks, of norm at most its rho."""
        parts = [np.zeros((block.D.shape[1], len(block.EA))) for block in self._blocks]
        for place, index in self._places():
            parts[index] = self._blocks[index].rho * delta[place]
        return parts


def perturbed(system: System, delta: Array) -> System:
    """The system with one perturbation in force."""
    A, B, C, D = system.matrices
    changed = Matrices(A + system.D @ delta @ system.E, B, C, D)
    return System(changed, system.channels, lambda: changed.map(rounded), system.basis)
