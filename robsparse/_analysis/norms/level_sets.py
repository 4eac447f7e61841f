"""Peaks over all frequencies, by level sets of a Hamiltonian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import size_of
from ..._numerics.matrices.state_space import Matrices, without_feedthrough
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import together
from ..._numerics.systems.frequency import (
    Resolvent,
    climb,
    distinct,
    extended,
    frequency_grid,
    local_peaks,
)
from ..._numerics.systems.time_scales import eigenvalues
from .lemma_gains import Gains, LoopGains


@dataclass(frozen=True)
class Sampling:
    """Where a peak is sought before any level set is tested."""

    points: int = 16  # across the poles' range; as many again lie on the sharpest resonances
    climbed: int = 3  # local maxima that are refined by parabolas
    batch: int = 300_000  # numbers of a frequency response that are held at once


class Peak:
    """Lemma 3's least gamma for a stable system, as a function of the log-multipliers.

    With no uncertainty it is the H-infinity norm.

    Attributes
    ----------
    system : System
        In continuous time.
    response : callable
        From frequencies to the stack of unweighted responses.
    grid : ndarray
        The frequencies from which every search starts.
    summits : ndarray
        Those of the highest local maxima that the latest search found, highest first.
    """

    def __init__(self, system: System, sampling: Sampling | None = None) -> None:
        self.system, self._sampling = system.continuous, sampling or Sampling()
        _, B, C, D = self.system.matrices
        resolvent = Resolvent(self.system.form)
        self.response = resolvent.transfer(C, B, D)
        self.grid = frequency_grid(resolvent.poles, self._sampling.points, to_infinity=D.any())
        self.summits = np.zeros(0)

    def gains(self, N: Array, theta: Array) -> Gains:
        """The function whose peak is sought, on a stack N of responses."""
        return Gains(N, self.system.channels, theta)

    def batches(self, omega: Array) -> list[Array]:
        """The frequencies, in parts whose responses take little memory."""
        _, B, C, _ = self.system.matrices
        numbers = len(omega) * (len(C) + len(B)) * B.shape[1]
        return np.array_split(omega, min(numbers // self._sampling.batch + 1, len(omega)))

    def at(self, theta: Array) -> float:
        """The peak for the multipliers exp(theta).

        Climb from the samples; sample each band that rises above the top so far; and repeat.
        """
        gain = partial(self._values, theta)
        omega = distinct(np.concatenate([self.grid, self.summits]))
        values = gain(omega)
        for _ in range(50):
            omega, values = climb(gain, omega, values, self._sampling.climbed, rounds=6)
            level = values.max() * (1 + 1e-9)
            if not 0 < level < np.inf:
                break
            new = self._between_crossings(theta, level)
            if not len(new):
                break
            omega, values = extended(gain, omega, values, new)
            if values.max() <= level:
                break
        self.summits = omega[local_peaks(values)[:6]]
        return float(values.max())

    def _values(self, theta: Array, omega: Array) -> Array:
        def of_batch(batch: Array) -> Array:
            return self.gains(self.response(batch), theta).values

        pieces = [partial(of_batch, batch) for batch in self.batches(omega)]
        return np.concatenate(together(pieces, len(pieces) > 1))

    def _normalised(self, theta: Array, level: float) -> Matrices:
        """The system whose largest singular value exceeds one where the gain exceeds `level`."""
        rows, columns = self.system.weights(theta)
        rows[: self.system.z] /= level
        return self.system.matrices.weighted(rows, columns)

    def _between_crossings(self, theta: Array, level: float) -> Array:
        """A frequency inside each band where the gain may exceed `level`.

        A singular value of (A, B, C) is one at omega if ``[[A', C'C], [-B B', -A]]`` has the
        eigenvalue j omega.
        """
        proper = without_feedthrough(self._normalised(theta, level))
        if proper is None:
            return np.zeros(0)
        A, B, C, _ = proper
        unit = size_of(B) / size_of(C)
        roots = eigenvalues(np.block([[A.T, unit * C.T @ C], [-B @ B.T / unit, -A]]))
        # Round-off moves roots off the axis. Too wide a net costs only a few evaluations.
        near = abs(roots.real) <= 1e-4 * abs(roots) + 1e-10 * abs(roots).max()
        crossings = np.unique(abs(roots[near].imag))
        low, high = crossings[:-1], crossings[1:]
        return np.concatenate([(low + high) / 2, np.sqrt(low * high)[high > 2 * low]])


class LoopPeak(Peak):
    """The weighted H-infinity norm of a system from w to v alone: the small-gain test's figure."""

    def gains(self, N: Array, theta: Array) -> Gains:
        return LoopGains(N, self.system.channels, theta)

    def _normalised(self, theta: Array, level: float) -> Matrices:
        rows, columns = self.system.weights(theta)
        return self.system.matrices.weighted(rows / level, columns)


class SampledPeak(Peak):
    """A `Peak` that tests no level set, and so may miss a narrow resonance."""

    def _between_crossings(self, theta: Array, level: float) -> Array:
        return np.zeros(0)
