"""The user's goal on the poles: how far the worst of them lies outside its region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._models.goals.specifications import PoleGoal
from ..._numerics.support.arrays import Array
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import SampledHessian
from .goal import Cost, Evaluation
from .specified import Specified

_FAR = 30.0  # a shortfall beyond this, either way, is as good as infinite


@dataclass(frozen=True)
class _Settings:
    """The shape of the cost."""

    edge: float = 10  # the slope of a shortfall in log |s| at the ends of a band
    widening: float = 1.15
    room: float = 0.1  # added to each pole's distance from the worst, in the curvature
    of_own: float = 0.3  # of the plant's least damping and decay, which every pole must keep
    least_decay: float = 1e-2  # of the plant's typical rate, if that is less


_SETTINGS = _Settings()


@dataclass(frozen=True)
class PoleRegion(Specified):
    """The figure is ``exp(v) / unit``, where v is the largest shortfall as a share of its limit."""

    region: PoleGoal = field(default_factory=PoleGoal)

    is_smoothed = True

    def cost(self, plant: SearchPlant) -> Cost:
        return _PoleCost(plant, self.region, self.unit)


class _PoleCost(Cost):
    """Holds the loop's time scale, and the poles of its hidden modes, which are exempt.

    A pole that the region lets go must still be stable, and a descent cannot slide along that
    wall. So every pole is asked for a little damping and decay, well below the plant's own.
    """

    def __init__(self, plant: SearchPlant, region: PoleGoal, unit: float) -> None:
        loop = plant.given
        self._region, self._unit, self._step = region, unit, loop.step
        self._rate = loop.units.rate / (float(loop.source.dt) or 1.0)
        V = loop.A[:, :0] if loop.hidden_directions is None else loop.hidden_directions
        self._hidden_poles = np.linalg.eigvals(np.linalg.pinv(V) @ loop.A @ V)
        own = self._continuous(np.linalg.eigvals(loop.A).astype(complex))[0]
        own = own[own.real < -1e-9 * self._rate]
        damping = _SETTINGS.of_own * (-own.real / abs(own)).min(initial=1)
        decay = _SETTINGS.of_own * (-own.real).min(initial=np.inf)
        if region.band is not None:
            offenders = abs(own[_shortfalls(own, replace(region, band=None))[0] > 0])
            self._region = replace(region, band=_widened(region.band, offenders))
        self._least = PoleGoal(
            decay=min(decay, _SETTINGS.least_decay * self._rate),
            damping=min(damping, _SETTINGS.of_own * region.damping),
        )

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        shortfalls, slopes = self._judged(closed)
        top, order = shortfalls.max(), 2 * sharpness
        shares = np.exp(order * (shortfalls - top))
        value = float(np.exp(top) * shares.sum() ** (1 / order)) / self._unit
        shares = np.where(shares > 1e-8, shares, 0) / shares.sum()

        def gradient() -> tuple[Array, Array]:
            return closed.through_poles(value * shares * slopes), theta

        def curvature(factor: float) -> SampledHessian:
            """Each pole may move by about as much as would make it the worst."""
            driven, seen = closed.own_modes()
            room = top - shortfalls + _SETTINGS.room
            weights = factor * value * _SETTINGS.room * abs(slopes / room) ** 2
            return SampledHessian(driven[:, None, :], seen.T[:, :, None], weights)

        return Evaluation(value, gradient, curvature)

    def survey(self, closed: ClosedLoop, theta: Array, known: Array) -> tuple[float, Array]:
        return float(np.exp(self._judged(closed)[0].max())) / self._unit, known

    def _continuous(self, poles: Array) -> tuple[Array, Array]:
        """Each pole as s, in rad/s, and the derivative of that."""
        if not self._step:
            return self._rate * poles, np.full(len(poles), self._rate)
        z = 1 + self._step * poles
        z[abs(z) < 1e-12] = 1e-12
        return self._rate * np.log(z) / self._step, self._rate / z

    def _judged(self, closed: ClosedLoop) -> tuple[Array, Array]:
        """Each pole's v, and the number g for which ``dv = Re(g d pole)``."""
        poles = closed.modes[0]
        s, ds = self._continuous(poles)
        pieces = [_shortfalls(s, self._region), _shortfalls(s, self._least)]
        shortfalls, slopes = _extreme(pieces, np.argmax)
        shortfalls = np.minimum(shortfalls, _FAR)
        for pole in self._hidden_poles:
            shortfalls[np.where(shortfalls > -_FAR, abs(poles - pole), np.inf).argmin()] = -_FAR
        return shortfalls, slopes * ds


def _widened(band: tuple[float, float], offenders: Array) -> tuple[float, float]:
    """A wider band, so that no design parks a bad pole just beyond the user's.

    It reaches at most halfway to the nearest of the plant's own such frequencies.
    """
    low, high = band
    below, above = offenders[offenders < low], offenders[offenders > high]
    least = max(low / _SETTINGS.widening, np.sqrt(low * below.max(initial=0)))
    most = min(high * _SETTINGS.widening, np.sqrt(high * above.min(initial=np.inf)))
    return least, most


def _shortfalls(s: Array, region: PoleGoal) -> tuple[Array, Array]:
    """Each pole's v, and the number g for which ``dv = Re(g ds)``."""
    size = abs(s)
    pieces = [(np.full(len(s), -_FAR), 0 * s)]
    if region.decay:
        pieces.append((1 + s.real / region.decay, 0 * s + 1 / region.decay))
    if region.damping:
        slope = (1 - s.real / s) / size / region.damping
        pieces.append((1 + s.real / size / region.damping, slope))
    pieces = [_extreme(pieces, np.argmax)]
    if region.band is not None:
        for end, side in zip(region.band, (1, -1), strict=True):
            if 0 < end < np.inf:
                pieces.append(
                    (side * _SETTINGS.edge * np.log(size / end), side * _SETTINGS.edge / s)
                )
        pieces = [_extreme(pieces, np.argmin)]
    if region.max_frequency < np.inf:
        pieces.append((np.log(size / region.max_frequency), 1 / s))
    return _extreme(pieces, np.argmax)


def _extreme(
    pieces: list[tuple[Array, Array]], choose: Callable[[Array, int], Any]
) -> tuple[Array, Array]:
    """For each pole, the largest or the least of several values, and the slope of that one."""
    values, slopes = (np.array(parts) for parts in zip(*pieces, strict=True))
    chosen = choose(values, 0), np.arange(values.shape[1])
    return values[chosen], slopes[chosen]
