"""Delays that put a pole on the edge of stability: the attained end of a delay margin.

Let T be the loop's response from u to y, and let the part Ks of the gain be late. There is a pole
at a frequency if an eigenvalue mu of ``Ks T`` has ``mu (exp(-j phase) - 1) = 1``. Some phase
does that wherever the real part of mu is -1/2.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import Resolvent, distinct
from ..._numerics.systems.time_domain import true_frequency
from ..scaled_loop import Loop

_GRID_POINTS = 300  # fewer may step over a pair of crossings
_AROUND_POLES = np.array([-3, -1, -0.3, 0, 0.3, 1, 3])  # times a pole's real part
_SECTIONS, _ZOOMS = 8, 9  # together they place a crossing to about 1e-9
_FLIPS = 48  # links that are tried on time, one by one; each takes a sweep
_BEYOND = 1 + 1e-6  # so that the user's own check finds the loop unstable
_FAR = np.geomspace(1e4, 1e7, 7)  # times beyond the poles, where a gain near one may yet cross
# Where the gain stays this close to one, round-off decides its side, and no crossing is counted.
_NOISE = 1e-12


class Critical(NamedTuple):
    delay: float  # the longest, in the user's unit
    delays: Array  # of each link
    delta: Array
    frequency: float = np.nan  # scaled


def least_critical(loop: Loop, deltas: list[Array]) -> Critical:
    """The shortest destabilising delay found, over some perturbations and some sets of links."""
    sweeps = [_Sweep(loop, delta) for delta in deltas]
    count = len(sweeps[0].parts)
    best, sweep = min(
        ((s.critical(np.ones(count, bool)), s) for s in sweeps), key=lambda p: p[0].delay
    )
    sizes = [np.linalg.norm(loop.Bu @ part @ loop.Cy) for part in sweep.parts]
    strongest, late = np.argsort(sizes)[::-1][: _FLIPS * (count > 1)], np.ones(count, bool)
    for link in strongest:
        if (trial := sweep.critical(alone := np.arange(count) == link)).delay < best.delay:
            best, late = trial, alone
    for link in [*strongest, *strongest[: _FLIPS - len(strongest)]]:
        flipped = late ^ (np.arange(count) == link)
        if (trial := sweep.critical(flipped)).delay < best.delay:
            best, late = trial, flipped
    return min(best, *(s.critical(late) for s in sweeps), key=lambda found: found.delay)


class _Sweep:
    def __init__(self, loop: Loop, delta: Array) -> None:
        self._loop, self._delta, K, ports = loop, delta, loop.K_ref, loop.ports
        self.parts = [K * entries for entries in loop.source.links.late_entries(K)]  # type: ignore
        outputs, inputs = (np.arange(size) for size in loop.plant.D.shape)
        ordered = loop.around_reference.part(
            np.append(outputs[ports.y], outputs[ports.v]),
            np.append(inputs[ports.u], inputs[ports.w]),
        )
        A, B, C, D = with_gain(ordered, delta).part(slice(K.shape[1]), slice(len(K)))
        resolvent = Resolvent(A, loop.step)
        self._response, poles = resolvent.transfer(C, B, D), resolvent.poles
        slowest, fastest = abs(poles).min(), abs(poles).max()
        across = np.geomspace(slowest / 1e3, fastest * 1e3, _GRID_POINTS)
        across = np.concatenate([slowest / _FAR, across, fastest * _FAR])
        ringing = poles[poles.imag > 3 * abs(poles.real), None]
        self._omega = distinct(abs(np.append(across, ringing.imag + ringing.real * _AROUND_POLES)))
        self._T = self._response(self._omega)
        self._far = self._response(self._omega[-1:] * 1e9)[0] if loop.step else D

    def critical(self, late: Array) -> Critical:
        """With these links equally late, and the others on time."""
        best, step = Critical(np.inf, 0.0 * late, self._delta), self._loop.step
        if not late.any():
            return best
        K = np.sum([part for part, own in zip(self.parts, late, strict=True) if own], axis=0)
        crossings = list(self._crossings(K))
        far = np.linalg.eigvals(K @ self._far)
        # The loop's gain must end below one, or any delay leaves poles on or ever nearer the axis.
        if not step and (far.real <= -0.5 + 4 * EPS).any():
            return best._replace(delay=0.0, frequency=np.inf)
        # With a gain of one at the Nyquist frequency, one sample puts a pole at -1.
        if step and (abs(far + 0.5) <= 16 * EPS).any():
            return Critical(1.0, 1.0 * late, self._delta, np.pi / step)
        delays = [(delay * _BEYOND, omega) for delay, omega, _ in crossings]
        if step:
            delays = self._whole(crossings, K)
        delay, omega = min(delays, default=(np.inf, np.nan))
        return Critical(delay, np.where(late, delay, 0.0), self._delta, omega)

    def _whole(
        self, crossings: list[tuple[float, float, int]], K: Array
    ) -> list[tuple[float, float]]:
        """The first whole number of samples at which more poles have left than have come back."""
        rate, step = self._loop.units.rate, self._loop.step
        # A real eigenvalue beyond -1/2 at the Nyquist frequency crosses there at each odd delay.
        beyond = int((np.linalg.eigvals(K @ self._far).real < -0.5).sum())
        first = np.array([delay for delay, _, _ in crossings])
        period = np.array([2 * np.pi / omega / rate for _, omega, _ in crossings])
        turns = np.arange(_GRID_POINTS)[:, None]
        candidates = np.unique(np.append(np.ceil(first + turns * period), turns + 1))
        passed = np.floor((candidates[:, None] - first) / period) + 1
        outside = 2 * passed @ [way for _, _, way in crossings] + beyond * candidates
        if not (outside > 0).any():
            return []
        delay = float(candidates[(outside > 0).argmax()])
        return [(delay, min(crossings)[1] if crossings and first.min() <= delay else np.pi / step)]

    def _crossings(self, K: Array) -> Iterator[tuple[float, float, int]]:
        """Each least delay, its frequency, and whether a longer one moves that pole outward."""
        rows, loop = K.any(axis=1), self._loop

        def eigenvalues(T: Array) -> Array:
            return np.sort_complex(np.linalg.eigvals(K[rows] @ T[:, :, rows]))

        excess = -0.5 - eigenvalues(self._T).real
        for rank, left, right in _sign_changes(excess):
            ends, before = self._omega[[left, right]], excess[left, rank] > 0
            for _ in range(_ZOOMS):
                omega = np.linspace(ends[0], ends[1], _SECTIONS + 1)
                mu = eigenvalues(self._response(omega))[:, rank]
                place = max(int(((mu.real < -0.5) != before).argmax()), 1)
                ends = omega[place - 1 : place + 1]
            frequency = float(true_frequency(ends.mean(), loop.step))
            phase = -np.angle(1 + 1 / mu[place]) % (2 * np.pi)
            yield float(phase / frequency / loop.units.rate), frequency, 1 if before else -1


def _sign_changes(values: Array) -> Iterator[tuple[int, int, int]]:
    """Each column, with two rows between which it clearly changes its sign."""
    for rank, column in enumerate(values.T):
        clear = np.flatnonzero(abs(column) > _NOISE)
        for k in np.flatnonzero(np.diff(column[clear] > 0)):
            yield rank, clear[k], clear[k + 1]
