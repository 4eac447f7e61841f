"""What keeps a tuned design usable: a small surcharge on high gain, and on poles near the axis.

The least norm often lies at infinite gain, or where a pole that no goal sees reaches the axis. With

    g = sum((|B_i| K_ij |C_j|)^2) / |A|^2,

in balanced units, the surcharge is

    price * (log(1 + g) / 2 + g / ceiling^2 + sum(log(near / decay)^2)),

where the last sum is over the poles whose decay is below `near`. So a gain that is e times as large
must buy the share `price` of the cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._analysis.scaled_loop import Loop
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_domain import growth
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import DiagonalHessian
from .goal import Cost, Evaluation, Goal


@dataclass(frozen=True)
class _Surcharge:
    """Its constants. Rates are shares of the plant's typical one."""

    price: float = 2e-3
    ceiling: float = 1e4
    near: float = 1e-3


_SURCHARGE = _Surcharge()


class Moderation(Goal):
    """The surcharge, as a share of the cost."""

    name = figure = "moderation"
    is_robust, needs_reference, reads_response = False, False, True

    def cost(self, plant: SearchPlant) -> Cost:
        return _ModerationCost(plant.given)


def entry_sizes(loop: Loop) -> Array:
    """For each entry of a gain, how much one unit of it adds to the loop's balanced A."""
    return np.outer(np.linalg.norm(loop.Bu, axis=0), np.linalg.norm(loop.Cy, axis=1))


class _ModerationCost(Cost):
    """Holds the weights of g, and `near`, which leaves the plant's own slow poles alone."""

    def __init__(self, loop: Loop) -> None:
        self._weights = entry_sizes(loop) ** 2 / (np.vdot(loop.A, loop.A) or 1.0)
        decays = -growth(np.linalg.eigvals(loop.A), loop.step)
        self._near = min(_SURCHARGE.near, 0.3 * decays[decays > 1e-9].min(initial=np.inf))

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        price, ceiling, step = _SURCHARGE.price, _SURCHARGE.ceiling, closed.step
        g = float(np.vdot(self._weights, closed.K**2))
        value = np.log1p(g) / 2 + g / ceiling**2
        stiffness = price * self._weights * (1 / (1 + g) + 2 / ceiling**2)
        is_near = closed.resolvent.abscissa > -self._near
        if is_near:
            poles = closed.modes[0]
            decays = np.clip(-growth(poles, step), 1e-300, self._near)
            logs = np.log(self._near / decays)
            value += logs @ logs

        def gradient() -> tuple[Array, Array]:
            whole = closed.lifted(stiffness * closed.K)
            if is_near:
                outwards = np.exp(-1j * np.angle(1 + step * poles))
                whole += closed.through_poles(2 * price * logs / decays * outwards)
            return whole, theta

        return Evaluation(price * value, gradient, lambda f: DiagonalHessian(f * stiffness))
