"""The user's goal on the poles: how far the worst of them lies outside its region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._models.goals.specifications import PoleGoal
from ..._numerics.support.arrays import Array
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import SampledHessian
from .goal import Cost, Evaluation
from .specified import Specified

_EDGE = 10  # the slope of a violation in log |s| at the ends of a band
_ROOM = 0.1  # added to each pole's distance from the worst, where the curvature weighs them


@dataclass(frozen=True)
class PoleRegion(Specified):
    """The figure is ``exp(v) / unit``, where v is the largest shortfall as a share of its limit."""

    region: PoleGoal = field(default_factory=PoleGoal)

    def cost(self, plant: SearchPlant) -> Cost:
        return _PoleCost(plant, self.region, self.unit)


class _PoleCost(Cost):
    """Holds the loop's time scale, and the poles of its hidden modes, which are exempt."""

    def __init__(self, plant: SearchPlant, region: PoleGoal, unit: float) -> None:
        loop = plant.given
        self._region, self._unit = region, unit
        self._rate = loop.units.rate / (float(loop.source.dt) or 1.0)
        V = loop.hidden_directions
        V = loop.A[:, :0] if V is None else V
        self._hidden_poles = np.linalg.eigvals(np.linalg.pinv(V) @ loop.A @ V)

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        poles, step = closed.modes[0], closed.step
        s, ds = self._rate * poles, np.full(len(poles), self._rate, complex)
        if step:
            z = 1 + step * poles
            z[abs(z) < 1e-12] = 1e-12
            s, ds = self._rate * np.log(z) / step, self._rate / z
        shortfalls, slopes = self._shortfalls(s)
        for pole in self._hidden_poles:
            nearest = np.where(shortfalls > -np.inf, abs(poles - pole), np.inf).argmin()
            shortfalls[nearest] = -np.inf
        worst = int(shortfalls.argmax())
        value = float(np.exp(np.clip(shortfalls[worst], -30, 30))) / self._unit

        def gradient() -> tuple[Array, Array]:
            is_worst = np.arange(len(s)) == worst
            return closed.through_poles(value * slopes * ds * is_worst), theta

        def curvature(factor: float) -> SampledHessian:
            """Each pole may move by about as much as would make it the worst."""
            driven, seen = closed.own_modes()
            room = shortfalls[worst] - shortfalls + _ROOM
            weights = factor * value * _ROOM * abs(slopes * ds / room) ** 2
            return SampledHessian(driven[:, None, :], seen.T[:, :, None], weights)

        return Evaluation(value, gradient, curvature)

    def _shortfalls(self, s: Array) -> tuple[Array, Array]:
        """Each pole's v, and the number g for which ``dv = Re(g ds)``."""
        region, size = self._region, abs(s)
        pieces = [(np.full(len(s), -30.0), 0 * s)]
        if region.decay:
            pieces.append((1 + s.real / region.decay, 0 * s + 1 / region.decay))
        if region.damping:
            slope = (1 - s.real / s) / size / region.damping
            pieces.append((1 + s.real / size / region.damping, slope))
        pieces = [_extreme(pieces, np.argmax)]
        if region.band is not None:
            for end, side in zip(region.band, (1, -1), strict=True):
                if 0 < end < np.inf:
                    pieces.append((side * _EDGE * np.log(size / end), side * _EDGE / s))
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
