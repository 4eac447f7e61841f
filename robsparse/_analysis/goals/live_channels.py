"""The uncertainty that a norm depends on.

A goal's input may leave part of the plant at rest, and a sparse gain leaves controls unused. A
channel there changes nothing from d to z once stability is proved, but its best multiplier is
infinite, which would cost the bound its tightness.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._models.scaled.kinds import DELAY, REAL
from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..worst.search import Scenario


class LiveChannels:
    """`system` is the loop without the channels that lie on no path from d to z."""

    def __init__(self, closed: System) -> None:
        self._given = channels = closed.channels
        rows, columns = closed.ports_on_paths()
        rows, columns = rows[closed.z :], columns[closed.d :]
        self._blocks = np.isin(np.arange(channels.count), channels.of_row[rows])
        # A real parameter's channels go one by one, and any other block stays whole.
        is_whole = self._blocks & ~channels.are(REAL)
        self._rows = np.flatnonzero(rows | is_whole[channels.of_row])
        self._columns = np.flatnonzero(columns | is_whole[channels.of_column])
        self.system = closed
        if len(self._rows) == len(rows):
            return
        place = np.cumsum(self._blocks) - 1
        kept = replace(
            channels.only(self._blocks),
            of_row=place[channels.of_row[self._rows]],
            of_column=place[channels.of_column[self._columns]],
            spans=(None, None),
        )
        outputs = np.r_[: closed.z, closed.z + self._rows]
        inputs = np.r_[: closed.d, closed.d + self._columns]
        self.system = closed.between(outputs, inputs, kept)

    def as_given(self, scenario: Scenario) -> Scenario:
        """A scenario of `system` as one of the loop that was given, with the rest nominal."""
        channels = self._given
        delta = np.zeros((len(channels.of_column), len(channels.of_row)))
        delta[np.ix_(self._columns, self._rows)] = scenario.delta
        deltas = Deltas(channels)
        numbers = np.zeros(channels.count)
        numbers[self._blocks] = Deltas(self.system.channels).numbers(scenario.delta)
        delays = np.zeros(len(channels.delays))
        delays[self._blocks[channels.are(DELAY)]] = scenario.delays
        return Scenario(deltas.with_numbers(numbers, delta), delays)
