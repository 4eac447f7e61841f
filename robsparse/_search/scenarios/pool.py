"""The scenarios over which the search takes its largest cost, each as a static gain on one plant.

The constant blocks' ports join those of the gain, and a delay line stands before the controls. So
the *lifted gain* ``diag(Delta, K[rows] * taps)`` closes the loop and puts a scenario in force at
once, and only the blocks that may vary in time are left over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._analysis.worst.search import Scenario, Slopes
from ..._models.scaled.perturbations import Deltas
from ..._numerics.support.arrays import Array
from ..._numerics.systems.delays import DelayLine

_POOL = 12  # scenarios, beyond which a new one takes the place of the mildest
_FILTER_ORDER = 8  # the most states before each control that may be late
_LATE = 0.6  # the chance that a link is late in a random scenario


class Scenarios:
    """The scenarios found so far, and the lifted gain of each. All objectives of a run share them.

    Attributes
    ----------
    pool : list of Scenario
        No two have the same key, none has a link lost, and the first is `nominal`.
    deltas : Deltas
        The admissible values of the constant blocks.
    critical : set of int
        The links whose loss did more harm than was forecast.
    """

    def __init__(self, loop: Loop, stretch: float = 1.0) -> None:
        """Every range is `stretch` times as wide as the user's."""
        self.links, self.shape = loop.source.links, loop.K_ref.shape
        self.deltas = Deltas(loop.channels.only(loop.channels.constant))
        self.critical: set[int] = set()
        self._K_ref, self._stretch = loop.K_ref, stretch
        self.nominal = Scenario(np.zeros(self.deltas.shape), np.zeros(0))
        self.pool = [self.nominal]
        self._line = None
        self._known_taps: dict[bytes, Array] = {}
        if self.links is not None and self.links.delay.any():
            self._longest = self.links.delay * loop.units.rate
            bandwidth = float(abs(np.linalg.eigvals(loop.reference.A)).max())
            self._line = DelayLine(self._longest, bandwidth, loop.step, _FILTER_ORDER)
            # For each entry that may be late, its place in a scenario's delays.
            self._may_be_late = self._longest > 0
            late, self._link = np.unique(self.links.routes[self._may_be_late], return_inverse=True)
            self.nominal = replace(self.nominal, delays=np.zeros(len(late)))
            self.pool = [self.nominal, replace(self.nominal, delays=np.ones(len(late)))]

    @property
    def can_grow(self) -> bool:
        """Whether there are constant blocks or delays to search over."""
        return bool(self.deltas.channels.count or self._line)

    @property
    def are_many(self) -> bool:
        """Whether there is any scenario but the nominal one."""
        return self.can_grow or self.links is not None

    def lifted(self, loop: Loop) -> Loop:
        """The loop on which the lifted gain acts."""
        if not self.can_grow:
            return loop
        plant = self._line.before(loop.plant) if self._line else loop.plant
        taps = plant.B.shape[1] - loop.plant.B.shape[1]
        w, v = self.deltas.shape
        K_ref = np.pad(loop.K_ref, [(w, taps), (v, 0)])
        varying = loop.channels.only(~loop.channels.constant)
        return replace(loop, plant=plant, K_ref=K_ref, channels=varying, balls=None)

    def change(self, K: Array, scenario: Scenario) -> Array:
        """The lifted gain, less the lifted reference."""
        if self.links is not None:
            K = self.links.without(K, scenario.lost)
        if not self.can_grow:
            return K - self._K_ref
        if self._line:
            K = K[self._line.rows] * self._taps(scenario.delays)
        w, v = self.deltas.shape
        change = np.zeros((w + len(K), v + K.shape[1]))
        change[:w, :v] = self._stretch * scenario.delta
        change[w:, v:] = K
        change[w : w + len(self._K_ref), v:] -= self._K_ref
        return change

    def distinct(self, pattern: Array) -> list[Scenario]:
        """The pool, without the scenarios that differ only in links outside a pattern."""
        if not self._line:
            return self.pool
        found: dict[bytes, Scenario] = {}
        for scenario in self.pool:
            found.setdefault((self.change(1.0 * pattern, scenario) + 0.0).tobytes(), scenario)
        return list(found.values())

    def to_gain(self, gradient: Array, scenario: Scenario) -> Array:
        """A gradient in the lifted gain, as one in K."""
        w, v = self.deltas.shape
        in_K = gradient[w:, v:]
        if self._line:
            by_row = in_K * self._taps(scenario.delays)
            in_K = np.zeros(self.shape)
            np.add.at(in_K, self._line.rows, by_row)
        return in_K if self.links is None else self.links.without(in_K, scenario.lost)

    def to_scenario(self, gradient: Array, K: Array, scenario: Scenario) -> Slopes:
        """A gradient in the lifted gain, as one in the scenario.

        A delay's slope is a secant: the change, to first order in the lifted gain, from that link
        on time to that link at its latest.
        """
        w, v = self.deltas.shape
        in_delta = self._stretch * gradient[:w, :v]
        if not self._line:
            return Slopes(in_delta)
        late = self.to_gain(gradient, replace(scenario, delays=np.ones_like(scenario.delays)))
        on_time = self.to_gain(gradient, replace(scenario, delays=self.nominal.delays))
        by_entry = (late - on_time) * K
        return Slopes(in_delta, np.bincount(self._link, by_entry[self._may_be_late]))

    def _taps(self, shares: Array) -> Array:
        """The delay line's taps for a scenario's delays. The latest few are kept."""
        assert self._line
        key = shares.tobytes()
        if key not in self._known_taps:
            delays = self._longest.copy()
            delays[self._may_be_late] *= shares[self._link]
            self._known_taps = dict(list(self._known_taps.items())[-2 * _POOL :])
            self._known_taps[key] = self._line.taps(delays)
        return self._known_taps[key]

    def samples(self, count: int, seed: int) -> list[Scenario]:
        """Extreme scenarios at random, and the corners of the ranges if they are few."""
        deltas = self.deltas.starts(count, seed)
        count = max(count, len(deltas)) if self._line else len(deltas)
        are_late = np.random.default_rng(seed).random((count, len(self.nominal.delays))) < _LATE
        return [Scenario(deltas[k % len(deltas)], 1.0 * late) for k, late in enumerate(are_late)]

    def add(self, scenario: Scenario, mildest: Scenario | None = None) -> bool:
        """Take in a scenario, and return whether it is new. In a full pool, `mildest` makes way."""
        scenario = replace(scenario, lost=-1)
        if scenario.key in (known.key for known in self.pool):
            return False
        if mildest is not None and len(self.pool) >= _POOL:
            dropped = replace(mildest, lost=-1).key
            self.pool = [known for known in self.pool if known.key != dropped]
        self.pool.append(scenario)
        return True
