"""Peaks over all frequencies, by level sets of a Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.descent import Value, minimise
from ..._numerics.matrices.scaling import size_of
from ..._numerics.matrices.state_space import without_feedthrough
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
from .lemma_gains import Gains

# How far a multiplier's logarithm may move. The best one is infinitely far if a block is unseen.
REACH = 40.0
_STAGES = (1e2, 0.1), (1e3, 0.03), (1e4, 0.003), (1e6, 0.0)  # the maximum's sharpness, the cushion
_POINTS = 16  # of the first grid; a sparing one has half
_CLIMBED = 3  # peaks; twice as many where no level set follows
_BATCH = 300_000  # numbers at a time; more take memory, and fewer take more calls
_ALL = slice(None), slice(None)


class Peak:
    """Lemma 3's least gamma for a stable system, as a function of the multipliers.

    With `stability` it is the weighted norm from w to v, which proves robust stability when it is
    below one. With no uncertainty it is the H-infinity norm.
    """

    def __init__(
        self,
        system: System,
        *,
        stability: bool = False,
        near: Array | None = None,
        sparing: bool = False,
    ) -> None:
        system = system.continuous
        self._system, self._stability = system, stability
        resolvent = Resolvent(system.form)
        self._ports = (slice(system.z, None), slice(system.d, None)) if stability else _ALL
        _, B, C, D = system.matrices.part(*self._ports)
        self._entries = (len(C) + len(B)) * B.shape[1]
        self._response = resolvent.transfer(C, B, D)
        self._omega = frequency_grid(resolvent.poles, _POINTS // (1 + sparing), to_infinity=D.any())
        self.summits = self._omega[:0] if near is None else near

    def at(self, theta: Array, confirm: Callable[[float], object] | None = None) -> float:
        """The peak for the multipliers exp(theta). Its frequencies are left in `summits`.

        If `confirm` accepts a level as the peak, that saves the Hamiltonian's eigenvalues.
        """

        def sampled(omega: Array) -> Array:
            return self._gains(self._response(omega), theta).values

        def gain(omega: Array) -> Array:
            parts = np.array_split(omega, min(len(omega) * self._entries // _BATCH + 1, len(omega)))
            return np.concatenate(together((partial(sampled, p) for p in parts), len(parts) > 1))

        omega = distinct(np.concatenate([self._omega, self.summits]))
        values = gain(omega)
        for _ in range(50):
            omega, values = climb(gain, omega, values, _CLIMBED * (1 + (confirm is bool)), 6)
            level = values.max()
            if not 0 < level < np.inf or (confirm and confirm(level)):
                break
            new = self._between_crossings(theta, level * (1 + 1e-9))
            if not len(new):
                break
            omega, values = extended(gain, omega, values, new)
            if values.max() <= level * (1 + 1e-9):
                break
        self.summits = omega[local_peaks(values)[:6]]
        return float(values.max())

    def least(self, start: Array, *, sampled: bool = False) -> tuple[Array, float]:
        """The best multipliers and their peak, from a start at which the peak is finite.

        The multipliers are tuned on a few frequencies; the peaks that this misses join them.
        With `sampled`, no level set is tested, so that a narrow peak may be missed.
        """
        confirm = bool if sampled else None
        best = start, self.at(start, confirm)
        if len(start) <= self._stability or not 0 < best[1] < np.inf:
            return best
        few = self._entries * len(self._omega) > _BATCH
        N = self._response(distinct(np.concatenate([self._omega * (not few), self.summits])))
        box = start - REACH, start + REACH
        for _ in range(25):
            theta = best[0]
            for sharpness, cushion in _STAGES if len(start) > 1 else _STAGES[-1:]:
                theta = self._tuned(self._cushioned(N, theta, cushion), theta, sharpness, box)
            lower, peak = self._gains(N, theta).values.max(), self.at(theta, confirm)
            N = np.concatenate([N, self._response(self.summits[: 2 if few else None])])
            # The best multipliers may lie on the edge of the feasible set, which the samples
            # place too far out. That set is convex, so the way back to the last best is safe.
            for retreat in (1e-5, 1e-3, 0.03, 0.3):
                if peak <= best[1]:
                    break
                theta = theta + retreat * (best[0] - theta)
                peak = self.at(theta, confirm)
            if peak < best[1]:
                best = theta, peak
            if best[1] <= lower * (1 + 1e-5):
                break
        return best

    def _gains(self, N: Array, theta: Array) -> Gains:
        return Gains(N, self._system.channels, theta, stability=self._stability)

    def _cushioned(self, N: Array, theta: Array, cushion: float) -> Array:
        """The responses with a faint copy of v among the compared outputs.

        Where z cannot see what nears instability, the peak is finite right up to the edge of the
        feasible multipliers, and a descent sticks there. With the copy it rises first.
        """
        z, level = self._system.z, self._gains(N, theta).values.max()
        if self._stability or not cushion or level == np.inf:
            return N
        rows = self._system.channels.weights(theta)[1]
        return np.concatenate([cushion * level * rows[:, None] * N[:, z:], N], axis=1)

    def _tuned(self, N: Array, theta: Array, sharpness: float, box: tuple[Array, Array]) -> Array:
        def function(theta: Array) -> Value | None:
            gains = self._gains(N, theta)
            if not gains.feasible.all():
                return None
            return Value(gains.peak(sharpness), lambda: gains.slopes(sharpness)[2])

        value = function(theta)
        if value is None:
            return theta
        return minimise(function, theta, value, steps=100, tol=1e-7, box=box)[0]

    def _between_crossings(self, theta: Array, level: float) -> Array:
        """A frequency inside each band where the gain may exceed `level`."""
        system = self._system
        rows, columns = system.weights(theta)
        rows[: None if self._stability else system.z] /= level
        proper = without_feedthrough(system.matrices.weighted(rows, columns).part(*self._ports))
        if proper is None:
            return np.zeros(0)
        A, inputs, outputs, _ = proper
        unit = size_of(inputs) / size_of(outputs)
        hamiltonian = np.block([[A.T, unit * outputs.T @ outputs], [-inputs @ inputs.T / unit, -A]])
        roots = eigenvalues(hamiltonian)
        # Round-off moves roots off the axis. Too wide a net costs only a few evaluations.
        near = abs(roots.real) <= 1e-4 * abs(roots) + 1e-10 * abs(roots).max()
        crossings = np.unique(abs(roots[near].imag))
        low, high = crossings[:-1], crossings[1:]
        return np.concatenate([(low + high) / 2, np.sqrt(low * high)[high > 2 * low]])
