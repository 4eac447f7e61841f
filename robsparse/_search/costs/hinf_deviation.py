"""The goal on the H-infinity deviation: Lemma 3's bound, at the frequencies that matter.

A level-set test for each trial gain would cost many times the H2 term. The search instead holds
a few frequencies fixed while it fits a gain, and looks for the peaks again afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._analysis.norms.lemma_gains import Gains
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import together
from ..._numerics.systems.frequency import climb, distinct, frequency_grid, local_peaks
from .closed_loop import ClosedLoop, SearchPlant
from .goal import Cost, Evaluation, Goal


@dataclass(frozen=True)
class _Sampling:
    """Numbers of frequencies."""

    grid: int = 20  # across the poles' range, in a survey
    resonances: int = 40  # and at the sharpest poles
    climbed: int = 6  # local peaks whose tops are sought
    watched: int = 12  # during a fit; up to twice as many if they are all high peaks
    remembered: int = 4  # earlier sets of samples at which the reference's response is kept


_LARGE_PLANT = _Sampling(resonances=10, climbed=3, watched=6, remembered=1)
_BATCH = 300_000  # numbers in the responses that are computed at once


class HinfDeviation(Goal):
    """`rinf`, from the loop under the plant's own gain."""

    name, figure = "max_rinf", "rinf_bound"
    reads_response, is_smoothed, negligible = True, True, 3e-3

    def cost(self, plant: SearchPlant) -> Cost:
        return _HinfCost(plant)


class _HinfCost(Cost):
    """Holds the reference's response, which is subtracted from that of each trial loop."""

    def __init__(self, plant: SearchPlant) -> None:
        ports, D = plant.ports, plant.matrices.D
        self._channels, self._unit = plant.loop.channels, plant.given.reference_hinf or 1.0
        self._sampling = _LARGE_PLANT if plant.is_large else _Sampling()
        reference = plant.closed(plant.given.K_ref, plant.scenarios.nominal)
        self._reference = reference.response(ports.z, plant.d)
        direct = bool(plant.loop.step or D[ports.y, plant.d].any() or D[ports.z, plant.d].any())
        poles = reference.resolvent.poles
        self._grid = frequency_grid(poles, self._sampling.grid, to_infinity=direct)
        self._ports = slice(ports.v.stop), slice(plant.d.start, ports.w.stop)  # [z; v] and [d; w]
        self._remembered: dict[bytes, Array] = {}

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation | None:
        key = samples.tobytes()
        if key not in self._remembered:
            self._remembered = dict(list(self._remembered.items())[-self._sampling.remembered :])
            self._remembered[key] = self._reference(samples)
        gains = self._gains(closed.response(*self._ports)(samples), self._remembered[key], theta)
        if not gains.feasible.all():
            return None

        def gradient() -> tuple[Array, Array]:
            kept, in_response, in_theta = gains.slopes(sharpness)
            in_gain = closed.pulled_back(*self._ports, samples[kept], *in_response)
            return in_gain / self._unit, in_theta / self._unit

        return Evaluation(gains.peak(sharpness) / self._unit, gradient)

    def survey(self, closed: ClosedLoop, theta: Array, known: Array) -> tuple[float, Array]:
        response, poles = closed.response(*self._ports), closed.resolvent.poles
        size, sampling = closed.matrices.C[self._ports[0]].size, self._sampling

        def sampled(omega: Array) -> Array:
            return self._gains(response(omega), self._reference(omega), theta).values

        def gain(omega: Array) -> Array:
            parts = np.array_split(omega, min(len(omega) * size // _BATCH + 1, len(omega)))
            return np.concatenate(together((partial(sampled, p) for p in parts), len(parts) > 1))

        resonances = frequency_grid(poles, sampling.resonances, spread=False)
        omega = distinct(np.concatenate([self._grid, resonances, known]))
        omega, values = climb(gain, omega, gain(omega), peaks=sampling.climbed, rounds=2)
        return float(values.max()) / self._unit, _to_watch(omega, values, poles, sampling.watched)

    def _gains(self, response: Array, reference: Array, theta: Array) -> Gains:
        response[:, : reference.shape[1], : reference.shape[2]] -= reference
        return Gains(response, self._channels, theta)


def _to_watch(omega: Array, values: Array, poles: Array, count: int) -> Array:
    """The high peaks; and then, highest first, the frequencies that are near no chosen one."""
    tops = local_peaks(values)[: 2 * count]
    chosen = list(tops[values[tops] >= 0.6 * values.max()])
    near = 0.15 * abs(1j * omega[:, None] - poles).min(axis=1)  # a response varies on that scale
    for k in np.argsort(-values, kind="stable"):
        if len(chosen) < count and abs(omega[chosen] - omega[k]).min() > near[k]:
            chosen.append(k)
    return omega[chosen]
