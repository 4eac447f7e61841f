"""The goal on control effort: the nominal H2 norm from d to u, over the reference's."""

from __future__ import annotations

import numpy as np

from ..._analysis.norms.control_effort import ControlEffort
from ..._analysis.norms.nominal import h2_gradient, h2_square
from ..._numerics.support.arrays import Array
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import GaussNewton
from .goal import Cost, Evaluation, Goal


class ControlRatio(Goal):
    """A design's `control_ratio`."""

    name, figure = "max_control", "control_ratio"
    power, is_robust = 2, False

    def cost(self, plant: SearchPlant) -> Cost:
        return _ControlCost(ControlEffort(plant.given))


class _ControlCost(Cost):
    """The squared ratio, for a gain that stabilises the nominal plant."""

    def __init__(self, effort: ControlEffort) -> None:
        if not 0 < effort.reference < np.inf:
            size = "infinite, since noise passes straight to u" if effort.reference else "zero"
            raise ValueError(
                f"max_control is a share of the reference's effort, which is {size}; leave it out"
            )
        self._effort, self._unit = effort, effort.reference**2

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        system, step = self._effort.closed(closed.K), closed.step
        square, X = h2_square(system)

        def gradient() -> tuple[Array, Array]:
            return closed.lifted(h2_gradient(system, X) / self._unit), theta

        def curvature(factor: float) -> GaussNewton:
            time = step, step and 1 / step
            return GaussNewton(system.matrices, closed.K.shape, time, factor / self._unit)

        return Evaluation(square / self._unit, gradient, curvature)
