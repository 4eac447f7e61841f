"""A loop's matrices as balls: midpoints, and radii that hold every error made on the way."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ..._models.scaled.balancing import enclosed
from ..._numerics.matrices.balls import Ball, exact
from ..._numerics.matrices.precise import precise
from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property

if TYPE_CHECKING:
    from ..scaled_loop import Loop


class LoopBalls:
    """The plant and its closed loops, from ``[d; w; u]`` to ``[z; v; y]``.

    A loop keeps its reference `System`, which calls on this for its balls. So this holds a copy
    of the loop with nothing cached: the loop itself would close a cycle, and outlive its use.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop = replace(loop)

    @cached_property
    def plant(self) -> Matrices:
        loop = self._loop
        return loop.balls or enclosed(loop.plant, loop.channels, loop.step, *loop.ports.z_and_d)

    @cached_property
    def reference(self) -> Matrices:
        return self._with_gain(self._loop.K_ref)

    def closed(self, K: Array) -> Matrices:
        return self.reference if K is self._loop.K_ref else self._with_gain(K)

    def closely(self, K: Array) -> Matrices:
        """The closed loop as `Precise` balls."""
        return self._with_gain(K, closely=True)

    def _with_gain(self, K: Array, *, closely: bool = False) -> Matrices:
        loop = self._loop
        if loop.reference_A is not None:
            around = loop.around_reference.map(precise if closely else exact)
            return with_gain(around, K - loop.K_ref)
        balls = self.plant
        A = loop.plant_for(K).A
        if A is not loop.A:
            balls = balls._replace(A=Ball(A, balls.A.rad + 4 * EPS * (abs(A) + abs(loop.A))))
        gain = loop.source.enclosed_gain(K)
        if not closely:
            return with_gain(balls, gain)
        known = loop.precise_balls if balls is loop.balls else None
        return with_gain(known or balls.map(precise), precise(gain))
