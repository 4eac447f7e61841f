"""Lemma 3's bound on the deviation, sampled at the frequencies that matter.

A level-set test for each trial gain would cost many times the H2 term. The search instead holds
a few frequencies fixed while it fits a gain, and looks for the peaks again afterwards.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._analysis.lemma_gains import Gains
from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.frequency import climb, distinct, frequency_grid, local_peaks
from .._numerics.workers import together
from .closed_loop import Closed, Opening

# The samples. With fewer, a fit raises a peak that it does not watch; each slows every evaluation.
_SAMPLES = 12
_MOST_TOPS = 2 * _SAMPLES
_LOWEST_TOP = 0.6  # of the highest, for a local peak to be watched
_SPACING = 0.15  # of the distance to a pole; less bunches the samples, and more skips a flank

_KEPT = 4  # sets of samples at which the reference is remembered; each scenario has its own

# The survey. A coarser one misses narrow peaks; a finer one slows every comparison.
_GRID_POINTS = 20
_RESONANCES = 40
_CLIMBED_PEAKS, _CLIMBS = 6, 2
_FEWER = 2  # divides these counts on a large plant
_BATCH = 300_000  # numbers at a time; more takes memory, and fewer take more calls


@dataclass(frozen=True, eq=False)
class HinfValue:
    """A smooth maximum over the samples, and its gradients in K and theta on request."""

    peak: float
    gradient: Callable[[], tuple[Array, Array]]


class HinfCost:
    def __init__(self, loop: Loop, opening: Opening, first: int, lean: bool) -> None:
        """The disturbances before the `first` only expose hidden modes, and do not count."""
        reference, ports = Closed(opening, 0 * loop.K_ref), opening.ports
        self._channels, self._fewer = loop.channels, _FEWER if lean else 1
        self._reference = reference.response(ports.z, slice(first, ports.d.stop))
        D = opening.plant.D
        direct = (
            loop.step
            or D[ports.y.start :, first : ports.d.stop].any()
            or D[ports.z, first : ports.d.stop].any()
        )
        self._grid = frequency_grid(
            reference.resolvent.poles, _GRID_POINTS, to_infinity=bool(direct)
        )
        self._outputs, self._inputs = slice(ports.v.stop), slice(first, ports.w.stop)
        self._sampled: dict[bytes, Array] = {}

    def __call__(
        self, closed: Closed, theta: Array, omega: Array, sharpness: float
    ) -> HinfValue | None:
        """For a stable loop; None where the multipliers fail at a sample."""
        if (key := omega.tobytes()) not in self._sampled:
            self._sampled = dict(list(self._sampled.items())[-_KEPT // self._fewer**2 :])
            self._sampled[key] = self._reference(omega)
        N = closed.response(self._outputs, self._inputs)(omega)
        gains = self._gains(N, self._sampled[key], theta)
        if not gains.feasible.all():
            return None

        def gradient() -> tuple[Array, Array]:
            kept, in_N, in_theta = gains.slopes(sharpness)
            return closed.pulled_back(self._outputs, self._inputs, omega[kept], *in_N), in_theta

        return HinfValue(gains.peak(sharpness), gradient)

    def survey(self, closed: Closed, theta: Array, known: Array) -> tuple[float, Array]:
        """The peak over a refined grid, and the frequencies best worth watching."""
        response, resolvent = closed.response(self._outputs, self._inputs), closed.resolvent
        size = closed.matrices.C[self._outputs].size

        def sampled(omega: Array) -> Array:
            return self._gains(response(omega), self._reference(omega), theta).values

        def gain(omega: Array) -> Array:
            parts = np.array_split(omega, min(len(omega) * size // _BATCH + 1, len(omega)))
            return np.concatenate(together((partial(sampled, p) for p in parts), len(parts) > 1))

        resonances = frequency_grid(resolvent.poles, _RESONANCES // self._fewer**2, spread=False)
        omega = distinct(np.concatenate([self._grid, resonances, known]))
        omega, values = climb(
            gain, omega, gain(omega), peaks=_CLIMBED_PEAKS // self._fewer, rounds=_CLIMBS
        )

        # The tops come first. Then, highest first, whatever is not close to a chosen frequency,
        # where close is measured against the distance to the nearest pole.
        width = abs(1j * omega[:, None] - resolvent.poles).min(axis=1)
        tops = local_peaks(values)[: _MOST_TOPS // self._fewer]
        chosen = list(tops[values[tops] >= _LOWEST_TOP * values.max()])
        for k in np.argsort(-values, kind="stable"):
            is_apart = abs(omega[chosen] - omega[k]).min() > _SPACING * width[k]
            if len(chosen) < _SAMPLES // self._fewer and is_apart:
                chosen.append(k)
        return float(values.max()), omega[chosen]

    def _gains(self, N: Array, reference: Array, theta: Array) -> Gains:
        N[:, : reference.shape[1], : reference.shape[2]] -= reference
        return Gains(N, self._channels, theta)
