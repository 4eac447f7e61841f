"""Multipliers measured from the edge of the set on which the lemmas hold.

Both lemmas need ``||E G [B, D]|| < 1``, which puts a wall under the multipliers, and the wall
moves with the gain. On a plant with a slow or sharp mode the best multipliers lie right against
it, where a descent method cannot slide. So the search's variables are ratios phi and a slack s:

    theta = phi + log(1.01 t(K, phi) + s),    s >= 0,

where t is the least common factor on exp(phi) that clears the wall.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._analysis.lemma_gains import Gains, port_basis
from .._analysis.scaled_loop import Loop
from .._models.channels import whole_block
from .._numerics.arrays import Array
from .._numerics.frequency import adjoint, climb, distinct, frequency_grid
from .._numerics.lazy import once
from .._numerics.time_domain import tustin_poles
from .closed_loop import Closed

_CLEARANCE = 1.01  # more loosens the bounds; less leaves the Riccati equation nearly singular
# The survey for t. A coarser one puts the wall too low; a finer one slows every evaluation.
_GRID_POINTS = 20
_RESONANCES = 100
_CLIMBED_PEAKS, _CLIMBS = 2, 3
_SHARPNESS = 1e3  # of t's gradient; less mixes in lower singular values, and more jumps at ties


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One lemma's log-multipliers."""

    theta: Array
    variables: Array  # the (phi, s) for which phi is theta itself
    pull_back: Callable[[Array], tuple[Array | float, Array]]  # a gradient, to K and to (phi, s)


class Wall:
    def __init__(self, loop: Loop) -> None:
        poles = tustin_poles(np.linalg.eigvals(loop.reference.A), loop.step)
        direct = loop.step or loop.around_reference.D[loop.ports.v.start :, loop.ports.d].any()
        self._grid = frequency_grid(poles, _GRID_POINTS, to_infinity=bool(direct))
        # In the adjoint response d takes the place of z, so t is Lemma 3's gamma squared.
        self._channels, self._mirror = loop.channels, loop.channels.transposed

    def multipliers(self, closed: Closed, variables: Array) -> list[Multipliers]:
        """The multipliers for each row (phi, s); an empty list if some row has none."""
        single = variables.shape[1] == 2  # then t is proportional to exp(-phi)
        found, height = [], None
        for row in variables:
            phi, slack = row[:-1], row[-1]
            height = (single and height) or self._height(closed, 0 * phi if single else phi)
            wall = _CLEARANCE * height[0] * (np.exp(-phi[0]) if single else 1)
            if not 0 < wall + slack < np.inf:
                return []
            found.append(self._above(phi, slack, wall, height[1]))
        return found

    @staticmethod
    def _above(
        phi: Array, slack: float, wall: float, log_slopes: Callable[[], tuple[Array, Array]]
    ) -> Multipliers:
        total = wall + slack

        def pull_back(in_theta: Array) -> tuple[Array | float, Array]:
            common = in_theta.sum() / total
            in_K, in_phi = (common * wall * slope for slope in log_slopes())
            return in_K, np.append(in_theta + in_phi, common)

        theta = phi + np.log(total)
        return Multipliers(theta, np.append(theta, slack / total), pull_back)

    def _height(
        self, closed: Closed, phi: Array
    ) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        """t, and the gradients of log(t) in K and phi on request."""
        ports, inputs = closed.ports, slice(closed.ports.w.stop)
        # With the multipliers folded in, a few ports can stand for those of many blocks.
        (columns, rows), d = self._channels.weights(phi), ports.d.stop
        weights = rows, np.append(np.ones(d), columns)
        _, B, C, D = closed.matrices.part(ports.v, inputs).weighted(*weights)
        left, right = map(port_basis, self._channels.spans, (rows, columns), (0, d))
        C, D = (C, D) if left is None else (left.T @ C, left.T @ D)
        B, D = (B, D) if right is None else (B @ right, D @ right)
        response, merged = closed.resolvent.transfer(C, B, D), whole_block(len(C), B.shape[1] - d)

        def gains(omega: Array) -> Gains:
            return Gains(adjoint(response(omega)), merged, np.zeros(1))

        resonances = frequency_grid(closed.resolvent.poles, _RESONANCES, spread=False)
        omega = distinct(np.concatenate([self._grid, resonances]))
        omega, values = climb(
            lambda w: gains(w).values, omega, gains(omega).values, _CLIMBED_PEAKS, _CLIMBS
        )
        peak, top = float(values.max()), omega[[values.argmax()]]

        @once
        def log_slopes() -> tuple[Array, Array]:
            N = adjoint(closed.response(ports.v, inputs)(top))
            kept, (right, left), in_mirrored = Gains(N, self._mirror, -phi).slopes(_SHARPNESS)
            in_K = closed.pulled_back(ports.v, inputs, top[kept], left, right)
            return 2 * in_K / (peak or 1), -2 * in_mirrored / (peak or 1)

        return peak**2, log_slopes
