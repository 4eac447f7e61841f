"""How the signals of ``w = Delta v`` divide among the sources of uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.forms.exponential import RemainderBounds
from ..._numerics.forms.fractional import Parameter, Remainder
from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import reached
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..uncertain.uncertainty import Block
from .kinds import DELAY, REAL, Delay, Kind, Multiplier, Source, kind_of


@dataclass(frozen=True, eq=False)
class Channels:
    """The blocks that have an effect, in the order of their kinds."""

    of_column: Array  # the block of each w
    of_row: Array  # the block of each v
    index: Array  # each block's place in `sources`
    unit: Array  # the user's multiplier for a scaled multiplier of one
    sources: tuple[Source, ...]  # the user's blocks, and then those of an uncertain system
    # Bases for the values that v can take and for those of w that matter, where that saves much.
    spans: tuple[Array | None, Array | None] = (None, None)
    reach: float = np.inf  # the factor on the ranges up to which the model's error bounds hold

    @property
    def count(self) -> int:
        return len(self.index)

    @cached_property
    def acting(self) -> list[Source]:
        return [self.sources[i] for i in self.index]

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind_of(source) for source in self.acting]

    def are(self, kind: Kind) -> Array:
        """Which blocks are of this kind."""
        return np.array([own is kind for own in self.kinds], bool)

    def take(self, multiplier: Multiplier) -> Array:
        """Which blocks take this sort of multiplier."""
        return np.array([kind.multiplier is multiplier for kind in self.kinds], bool)

    @cached_property
    def constant(self) -> Array:
        """Which blocks do not vary in time."""
        return np.array([kind.is_time_invariant for kind in self.kinds], bool)

    @property
    def any_constant(self) -> bool:
        return bool(self.constant.any())

    @property
    def are_norm_bounded(self) -> bool:
        return all(kind.is_norm_bounded for kind in self.kinds)

    @cached_property
    def ends(self) -> Array:
        """For each block, the range of its delta if that is a number."""
        ends = [s.ends if isinstance(s, Parameter) else (-1.0, 1.0) for s in self.acting]
        return np.reshape(ends, (-1, 2))

    @property
    def ranges(self) -> Array:
        """Those of the real parameters, with room for the rounding of their ends."""
        return self.ends[self.are(REAL)] + 16 * EPS * np.array([-1, 1])

    @property
    def delays(self) -> Array:
        return np.array([source.longest for source in self.acting if isinstance(source, Delay)])

    @property
    def axes(self) -> int:
        """The number of ranges that a proof can split."""
        return sum(kind.axes for kind in self.kinds)

    @property
    def are_all_delays(self) -> bool:
        return bool(self.count and (self.are(DELAY)).all())

    def with_delays(self, delays: Sequence[Delay], sizes: Sequence[int]) -> Channels:
        new = np.repeat(self.count + np.arange(len(delays)), sizes)
        index = np.append(self.index, len(self.sources) + np.arange(len(delays)))
        unit = np.append(self.unit, np.ones(len(delays)))
        sources = (*self.sources, *delays)
        columns, rows = np.append(self.of_column, new), np.append(self.of_row, new)
        return Channels(columns, rows, index, unit, sources, reach=self.reach)

    def radii(self, scale: float, *, by_cell: bool = False) -> Array:
        """Each block's norm when all ranges are `scale` times as wide.

        With `by_cell` a remainder's is one, because each cell brings its own.
        """
        radii = np.full(self.count, float(scale))
        for i, source in enumerate(self.acting):
            if isinstance(source, Remainder):
                radii[i] = RemainderBounds(source).radius(scale) if scale > 1 and not by_cell else 1
        return radii

    def only(self, kept: Array) -> Channels:
        """Some of the blocks, chosen by a mask."""
        place = np.cumsum(kept) - 1
        columns, rows = (place[of[kept[of]]] for of in (self.of_column, self.of_row))
        spans = self.spans if kept.all() else (None, None)
        index = self.index[kept]
        unit = self.unit[kept]
        return Channels(columns, rows, index, unit, self.sources, spans, self.reach)

    @property
    def transposed(self) -> Channels:
        return replace(self, of_column=self.of_row, of_row=self.of_column, spans=self.spans[::-1])

    @property
    def links(self) -> Array:
        """Which v can reach which w through Delta."""
        links = self.of_column[:, None] == self.of_row
        is_diagonal = np.array([kind.is_diagonal for kind in self.kinds], bool)
        own = np.ix_(is_diagonal[self.of_column], is_diagonal[self.of_row])
        links[own] = np.eye(own[0].size, dtype=bool)
        return links

    def reached_directly(self, direct: Array) -> tuple[Array, Array]:
        """The outputs and the inputs that d reaches past no state, for a pattern of feedthrough."""
        outputs, inputs = direct.shape
        d, z = inputs - len(self.of_column), outputs - len(self.of_row)
        links = np.zeros((outputs + inputs,) * 2, bool)
        links[:outputs, outputs:] = direct
        links[outputs + d :, z:outputs] = self.links
        found = reached(links, np.isin(np.arange(len(links)), range(outputs, outputs + d)))
        return found[:outputs], found[outputs:]

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """The factors on w and on v for the multipliers exp(theta)."""
        return np.exp(theta[self.of_column] / 2), np.exp(-theta[self.of_row] / 2)

    def totals(self, per_column: Array, per_row: Array) -> tuple[Array, Array]:
        """Sums over each block's columns, and over its rows."""
        return (
            np.bincount(self.of_column, per_column, self.count),
            np.bincount(self.of_row, per_row, self.count),
        )


def whole_block(columns: int, rows: int) -> Channels:
    """The ports of a gain, as those of one block."""
    source = Block(np.zeros((0, columns)), np.zeros((rows, 0)), np.zeros((rows, 0)), 1.0, False)
    return Channels(
        np.zeros(columns, int), np.zeros(rows, int), np.zeros(1, int), np.ones(1), (source,)
    )


NO_CHANNELS = Channels(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0), ())
