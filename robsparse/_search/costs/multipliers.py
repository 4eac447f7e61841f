"""Multipliers, measured from the least ones for which the lemmas hold.

Both lemmas need ``||E G [B, D]|| < 1``, which bounds the multipliers from below, and that bound
moves with the gain. On a plant with a slow or sharp mode the best multipliers lie right against
it, where a descent method cannot slide. So the search's variables are ratios phi and a slack s:

    theta = phi + log(1.01 t(K, phi) + s),    s >= 0,

where t is the least common factor on exp(phi) that meets the bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._analysis.norms.lemma_gains import Gains, port_basis
from ..._analysis.scaled_loop import Loop
from ..._models.scaled.channels import whole_block
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import once
from ..._numerics.systems.frequency import adjoint, climb, distinct, frequency_grid
from ..._numerics.systems.time_domain import tustin_poles
from .closed_loop import ClosedLoop

_CLEARANCE = 1.01  # right at the bound, the Riccati equation is singular


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One goal's log-multipliers, for the blocks that may vary in time."""

    theta: Array
    variables: Array  # the (phi, s) for which phi is theta itself
    # Takes a gradient in theta to the lifted gain and to (phi, s).
    pull_back: Callable[[Array], tuple[Array | float, Array]]


NONE_NEEDED = Multipliers(np.zeros(0), np.zeros(0), lambda in_theta: (0.0, in_theta))


class _Factor(NamedTuple):
    """t, and on request the gradients of log(t) in the lifted gain and in phi."""

    value: float
    log_slopes: Callable[[], tuple[Array, Array]]


class MultiplierLowerBound:
    """Finds t for a loop, as a peak over a grid of frequencies that it holds."""

    def __init__(self, loop: Loop) -> None:
        poles = tustin_poles(np.linalg.eigvals(loop.reference.A), loop.step)
        direct = loop.step or loop.around_reference.D[loop.ports.v.start :, loop.ports.d].any()
        self._grid = frequency_grid(poles, 20, to_infinity=bool(direct))
        self._channels = loop.channels

    def multipliers(self, closed: ClosedLoop, variables: Array) -> list[Multipliers] | None:
        """Those for each row (phi, s); None if some row has none."""
        # With one block, t is proportional to exp(-phi), so that one peak serves every row.
        at_zero = self._factor(closed, np.zeros(1)) if self._channels.count == 1 else None
        found = []
        for row in variables:
            phi, slack = row[:-1], row[-1]
            factor = at_zero or self._factor(closed, phi)
            least = _CLEARANCE * factor.value * (np.exp(-phi[0]) if at_zero else 1)
            if not 0 < least + slack < np.inf:
                return None
            found.append(_above(phi, slack, _Factor(least, factor.log_slopes)))
        return found

    def _factor(self, closed: ClosedLoop, phi: Array) -> _Factor:
        """In the adjoint response d takes the place of z, so t is Lemma 3's gamma squared."""
        ports, inputs = closed.ports, slice(closed.ports.w.stop)
        (columns, rows), d = self._channels.weights(phi), ports.d.stop
        loop = closed.matrices.part(ports.v, inputs)
        _, B, C, D = loop.weighted(rows, np.append(np.ones(d), columns))
        # With the multipliers folded in, a few ports can stand for those of many blocks.
        left, right = map(port_basis, self._channels.spans, (rows, columns), (0, d))
        if left is not None:
            C, D = left.T @ C, left.T @ D
        if right is not None:
            B, D = B @ right, D @ right
        response, merged = closed.resolvent.transfer(C, B, D), whole_block(len(C), B.shape[1] - d)

        def gain(omega: Array) -> Array:
            return Gains(adjoint(response(omega)), merged, np.zeros(1)).values

        resonances = frequency_grid(closed.resolvent.poles, 100, spread=False)
        omega = distinct(np.concatenate([self._grid, resonances]))
        omega, values = climb(gain, omega, gain(omega), peaks=2, rounds=3)
        peak, top = float(values.max()), omega[[values.argmax()]]

        @once
        def log_slopes() -> tuple[Array, Array]:
            mirrored = adjoint(closed.response(ports.v, inputs)(top))
            gains = Gains(mirrored, self._channels.transposed, -phi)
            kept, (right, left), in_minus_phi = gains.slopes(sharpness=1e3)
            in_K = closed.pulled_back(ports.v, inputs, top[kept], left, right)
            return 2 * in_K / (peak or 1), -2 * in_minus_phi / (peak or 1)

        return _Factor(peak**2, log_slopes)


def _above(phi: Array, slack: float, least: _Factor) -> Multipliers:
    total = least.value + slack

    def pull_back(in_theta: Array) -> tuple[Array | float, Array]:
        in_slack = in_theta.sum() / total
        in_K, in_phi = (in_slack * least.value * slope for slope in least.log_slopes())
        return in_K, np.append(in_theta + in_phi, in_slack)

    theta = phi + np.log(total)
    return Multipliers(theta, np.append(theta, slack / total), pull_back)
