"""The cases over which the search takes its largest cost: parameter values, delays, lost links.

Each is a static gain on one plant. The constant blocks' ports join those of the gain, so that
``diag(Delta, K)`` closes both at once, and only the blocks that may vary in time are left over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._models.scaled.perturbations import Deltas
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from .delay_line import DelayLine

_POOL = 12  # more slow each comparison; with fewer, the search goes round in circles


@dataclass(frozen=True, eq=False)
class Scenario:
    delta: Array  # of the constant blocks
    delays: Array  # shaped like the gain, as fractions of the longest
    lost: int = -1

    @property
    def is_nominal(self) -> bool:
        return not (self.delta.any() or self.delays.any() or self.lost >= 0)

    @cached_property
    def key(self) -> tuple[bytes, bytes, int]:
        return (self.delta + 0.0).round(3).tobytes(), self.delays.round(3).tobytes(), self.lost


class Scenarios:
    """The cases found so far. All objectives of a run share them."""

    def __init__(self, loop: Loop, stretch: float = 1.0) -> None:
        """Every range is `stretch` times as wide as the user's."""
        channels, self.links, self.shape = loop.channels, loop.source.links, loop.K_ref.shape
        self._varying = channels.only(~channels.constant)
        self.deltas = Deltas(channels.only(channels.constant))
        self._K_ref, self._line = loop.K_ref, None
        self.routes = np.full(self.shape, -1) if self.links is None else self.links.routes
        self.critical: set[int] = set()  # links whose loss did more harm than was forecast
        self._stretch = stretch
        if self.links is not None and self.links.delay.any():
            self._longest = self.links.delay * loop.units.rate
            bandwidth = float(abs(np.linalg.eigvals(loop.reference.A)).max())
            self._line = DelayLine(self._longest, bandwidth, loop.step)
        self._taps: dict[bytes, tuple[Array, Array]] = {}
        self.nominal = Scenario(np.zeros(self.deltas.shape), np.zeros(self.shape))
        self.pool = [self.nominal]
        if self._line:
            self.pool.append(replace(self.nominal, delays=1.0 * (self.routes >= 0)))

    @property
    def can_grow(self) -> bool:
        return bool(self.deltas.channels.count or self._line)

    @property
    def are_many(self) -> bool:
        return self.can_grow or self.links is not None

    def lifted(self, loop: Loop) -> Loop:
        """The loop whose gain is `change`'s."""
        if not self.can_grow:
            return loop
        plant, (columns, rows), m = loop.plant, self.deltas.shape, self.shape[0]
        plant = self._line.before(plant, m) if self._line else plant
        taps = plant.B.shape[1] - loop.plant.B.shape[1]
        K_ref = np.pad(loop.K_ref, [(columns, taps), (rows, 0)])
        return replace(loop, plant=plant, K_ref=K_ref, channels=self._varying, balls=None)

    def change(self, K: Array, scenario: Scenario) -> Array:
        """The lifted gain, less the lifted reference."""
        if self.links is not None:
            K = self.links.without(K, scenario.lost)
        if not self.can_grow:
            return K - self._K_ref
        if self._line:
            rows, taps = self._taps_for(scenario.delays)
            K = K[rows] * taps
        (i, j), m = self.deltas.shape, self.shape[0]
        change = np.zeros((i + len(K), j + K.shape[1]))
        change[:i, :j], change[i:, j:] = self._stretch * scenario.delta, K
        change[i : i + m, j:] -= self._K_ref
        return change

    def to_gain(self, gradient: Array, scenario: Scenario) -> Array:
        """A gradient in the lifted gain, as one in K."""
        gradient = gradient[self.deltas.shape[0] :, self.deltas.shape[1] :]
        if self._line:
            rows, taps = self._taps_for(scenario.delays)
            gradient, parts = np.zeros(self.shape), gradient * taps
            np.add.at(gradient, rows, parts)
        return gradient if self.links is None else self.links.without(gradient, scenario.lost)

    def _taps_for(self, delays: Array) -> tuple[Array, Array]:
        assert self._line
        if (key := delays.tobytes()) not in self._taps:
            kept = list(self._taps.items())[-2 * _POOL :]
            self._taps = dict(kept) | {key: self._line.taps(delays * self._longest)}
        return self._taps[key]

    def uphill(self, K: Array, scenario: Scenario, gradient: Array, share: float) -> Scenario:
        """A share of the way to the extreme case that the gradient points at."""
        deltas, (i, j) = self.deltas, self.deltas.shape
        corner = deltas.nearest(scenario.delta + 1e3 * deltas.direction(gradient[:i, :j]))
        delta, delays = (
            deltas.nearest((1 - share) * scenario.delta + share * corner),
            scenario.delays,
        )
        if self._line and share == 1:
            ends = (replace(scenario, delays=x * (self.routes >= 0)) for x in (1.0, 0.0))
            late, early = (self.to_gain(gradient, end) * K for end in ends)
            harm = np.bincount(self.routes.ravel() + 1, (late - early).ravel())[self.routes + 1]
            delays = np.where(harm == 0, delays, harm > 0) * (self.routes >= 0)
        return Scenario(delta, delays, scenario.lost)

    def samples(self, count: int, seed: int) -> list[Scenario]:
        """Extreme cases at random, and the corners if they are few."""
        rng, deltas = np.random.default_rng(seed), self.deltas.starts(count, seed)
        if not self._line:
            return [replace(self.nominal, delta=delta) for delta in deltas]
        draws = rng.random((max(count, len(deltas)), self.routes.max() + 1)) < 0.6
        return [
            Scenario(deltas[k % len(deltas)], 1.0 * late[self.routes] * (self.routes >= 0))
            for k, late in enumerate(draws)
        ]

    def add(self, scenario: Scenario, weakest: Scenario | None = None) -> bool:
        """Take in a new case; if there are too many, `weakest` makes way."""
        scenario = replace(scenario, lost=-1)
        if scenario.key in (known.key for known in self.pool):
            return False
        if weakest is not None and len(self.pool) >= _POOL:
            self.pool = [known for known in self.pool if known.key != weakest.key]
        self.pool.append(scenario)
        return True
