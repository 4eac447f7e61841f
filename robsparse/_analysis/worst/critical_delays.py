"""Delays that put a pole on the edge of stability: the attained end of a delay margin.

Let T be the loop's response from u to y, and let the part Ks of the gain be late. There is a pole
at a frequency if an eigenvalue mu of ``Ks T`` has ``mu (exp(-j phase) - 1) = 1``. Some phase
does that wherever the real part of mu is -1/2.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._models.scaled.perturbations import Deltas
from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import Resolvent, distinct
from ..._numerics.systems.time_domain import true_frequency
from ..scaled_loop import Loop
from .search import Sample, Scenario, WorstCaseSearch

_GRID_POINTS = 300  # from 1e-3 times the slowest pole to 1e3 times the fastest
_AROUND_POLES = np.array([-3, -1, -0.3, 0, 0.3, 1, 3])  # times a pole's real part
_FAR = np.geomspace(1e4, 1e7, 7)  # times beyond the poles, where a gain near one may yet cross
_SECTIONS, _ZOOMS = 8, 9  # together they place a crossing to about 1e-9
_TURNS = 300  # of each crossing's phase, within which a whole number of samples is sought
_LINK_TRIALS = 48  # links that are tried late alone, and then moves of one link
_BEYOND = 1 + 1e-6  # so that the user's own check finds the loop unstable
# Where the gain stays this close to one, round-off decides its side, and no crossing is counted.
_NOISE = 1e-12


class Critical(NamedTuple):
    """Delays and a perturbation under which the loop is unstable; `delay` is inf if none is."""

    delay: float  # the longest, in the user's unit
    delays: Array  # of each link
    delta: Array
    frequency: float = np.nan  # scaled


class _Crossing(NamedTuple):
    """A pair of poles on the edge of stability. They return there with each turn of the phase."""

    delay: float  # the least, in the user's unit
    frequency: float  # scaled
    direction: int  # 1 if a longer delay moves them outward, and -1 if inward


def least_critical(loop: Loop, deltas: list[Array]) -> Critical:
    """The shortest destabilising delay found, over some perturbations and some sets of links.

    In each scenario the late links are equally late, and the others are on time.
    """
    K, links = loop.K_ref, loop.source.links
    assert links is not None
    parts = [K * entries for entries in links.late_entries(K)]
    sweeps = {delta.tobytes(): _Sweep(loop, parts, delta) for delta in deltas}

    def measure(scenario: Scenario) -> Sample:
        found = sweeps[scenario.delta.tobytes()].critical(scenario.delays > 0)
        return Sample(-found.delay, detail=found)

    search, count = WorstCaseSearch(Deltas(loop.channels), measure), len(parts)
    sizes = [np.linalg.norm(loop.Bu @ part @ loop.Cy) for part in parts]
    strongest = np.argsort(sizes)[::-1][:_LINK_TRIALS]
    worst = search.ranked(Scenario(delta, np.ones(count)) for delta in deltas)[0]
    alone = [Scenario(worst.delta, delays) for delays in np.eye(count)[strongest]]
    worst = search.ranked([worst, *alone])[0]
    moves = [(link, share) for share in (0.0, 1.0, 0.0, 1.0) for link in strongest]
    worst = search.sweep_delays(worst, moves, _LINK_TRIALS)
    worst = search.ranked([worst, *(Scenario(delta, worst.delays) for delta in deltas)])[0]
    return search.at(worst).detail


class _Sweep:
    """The response T from u to y under one perturbation, on a grid that brackets its crossings.

    `parts` holds, for each link that may be late, its part of the gain.
    """

    def __init__(self, loop: Loop, parts: list[Array], delta: Array) -> None:
        self._loop, self._parts, self._delta = loop, parts, delta
        ports, (m, q) = loop.ports, loop.K_ref.shape
        outputs, inputs = (np.arange(size) for size in loop.plant.D.shape)
        ordered = loop.around_reference.part(
            np.append(outputs[ports.y], outputs[ports.v]),
            np.append(inputs[ports.u], inputs[ports.w]),
        )
        A, B, C, D = with_gain(ordered, delta).part(slice(q), slice(m))
        resolvent = Resolvent(A, loop.step)
        self._response = resolvent.transfer(C, B, D)
        self._omega = _grid(resolvent.poles)
        self._T = self._response(self._omega)
        # At infinity, or at the Nyquist frequency.
        self._far = self._response(self._omega[-1:] * 1e9)[0] if loop.step else D

    def critical(self, late: Array) -> Critical:
        """With these links equally late, and the others on time."""
        step = self._loop.step
        if not late.any():
            return Critical(np.inf, 0.0 * late, self._delta)
        K = np.sum([self._parts[link] for link in np.flatnonzero(late)], axis=0)
        far = np.linalg.eigvals(K @ self._far)
        # The loop's gain must end below one, or any delay leaves poles on or ever nearer the axis.
        if not step and (far.real <= -0.5 + 4 * EPS).any():
            return Critical(0.0, 0.0 * late, self._delta, np.inf)
        # With a gain of one at the Nyquist frequency, one sample puts a pole at -1.
        if step and (abs(far + 0.5) <= 16 * EPS).any():
            return Critical(1.0, 1.0 * late, self._delta, np.pi / step)
        crossings = list(self._crossings(K))
        if step:
            delay, omega = self._in_whole_samples(crossings, far)
        else:
            delay, omega, _ = min(crossings, default=(np.inf, np.nan, 0))
            delay *= _BEYOND
        return Critical(delay, np.where(late, delay, 0.0), self._delta, omega)

    def _in_whole_samples(self, crossings: list[_Crossing], far: Array) -> tuple[float, float]:
        """The first whole delay at which more poles have left than come back, and a frequency."""
        rate, step = self._loop.units.rate, self._loop.step
        first = np.array([crossing.delay for crossing in crossings])
        period = np.array([2 * np.pi / crossing.frequency / rate for crossing in crossings])
        turns = np.arange(_TURNS)[:, None]
        candidates = np.unique(np.append(np.ceil(first + turns * period), turns + 1))
        passed = np.floor((candidates[:, None] - first) / period) + 1
        outside = 2 * passed @ [crossing.direction for crossing in crossings]
        # A real eigenvalue beyond -1/2 at the Nyquist frequency crosses there at each odd delay.
        outside += (far.real < -0.5).sum() * candidates
        if not (outside > 0).any():
            return np.inf, np.nan
        delay = float(candidates[(outside > 0).argmax()])
        has_crossed = (first <= delay).any()
        return delay, min(crossings).frequency if has_crossed else np.pi / step

    def _crossings(self, K: Array) -> Iterator[_Crossing]:
        """Where an eigenvalue of ``K T`` has the real part -1/2, with K the late part of a gain."""
        rows, loop = K.any(axis=1), self._loop

        def eigenvalues(T: Array) -> Array:
            return np.sort_complex(np.linalg.eigvals(K[rows] @ T[:, :, rows]))

        excess = -0.5 - eigenvalues(self._T).real
        for rank, left, right in _sign_changes(excess):
            ends = self._omega[[left, right]]
            before = excess[left, rank] > 0
            for _ in range(_ZOOMS):
                omega = np.linspace(ends[0], ends[1], _SECTIONS + 1)
                mu = eigenvalues(self._response(omega))[:, rank]
                place = max(int(((mu.real < -0.5) != before).argmax()), 1)
                ends = omega[place - 1 : place + 1]
            frequency = float(true_frequency(ends.mean(), loop.step))
            phase = -np.angle(1 + 1 / mu[place]) % (2 * np.pi)
            delay = float(phase / frequency / loop.units.rate)
            yield _Crossing(delay, frequency, 1 if before else -1)


def _grid(poles: Array) -> Array:
    """Frequencies across the poles and far beyond them, and closer ones at each resonance."""
    slowest, fastest = abs(poles).min(), abs(poles).max()
    across = np.geomspace(slowest / 1e3, fastest * 1e3, _GRID_POINTS)
    ringing = poles[poles.imag > 3 * abs(poles.real), None]
    around = (ringing.imag + ringing.real * _AROUND_POLES).ravel()
    return distinct(abs(np.concatenate([slowest / _FAR, across, fastest * _FAR, around])))


def _sign_changes(values: Array) -> Iterator[tuple[int, int, int]]:
    """Each column, with two rows between which it clearly changes its sign."""
    for rank, column in enumerate(values.T):
        clear = np.flatnonzero(abs(column) > _NOISE)
        for k in np.flatnonzero(np.diff(column[clear] > 0)):
            yield rank, clear[k], clear[k + 1]
