"""The search for the lemmas' best multipliers. What it finds is a guess, until it is checked.

Each block has one multiplier, exp(theta). The bounds are infinite outside a convex set of theta,
and their least value often lies on its edge.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.descent import Function, Value, minimise
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import once
from ..._numerics.systems.equations import Squared, factored, lyapunov, riccati, schur
from ..._numerics.systems.frequency import distinct
from ..norms.level_sets import LoopPeak, Peak
from ..norms.nominal import direct_h2_square


@dataclass(frozen=True)
class _Tuning:
    """How the multipliers are sought. Lengths are in theta."""

    reach: float = 40.0  # from the start; the best theta is infinitely far if a block is unseen
    retreats: tuple[float, ...] = (1e-5, 1e-3, 0.03, 0.3, 1)  # shares of the way back
    slides: int = 8  # restarts of Lemma 2's descent, from just off the edge
    step_off: float = 0.01  # how far off
    # For each descent of Lemma 3: the sharpness of the smoothed peak, and `_cushioned`'s share.
    stages: tuple[tuple[float, float], ...] = ((1e2, 0.1), (1e3, 0.03), (1e4, 0.003), (1e6, 0.0))
    rounds: int = 25  # of adding missed peaks to the samples


_TUNING = _Tuning()


def box_around(start: Array) -> tuple[Array, Array]:
    return start - _TUNING.reach, start + _TUNING.reach


def retreats(theta: Array, safe: Array) -> Iterator[Array]:
    """Theta, and then points ever further from the edge, on the line to a feasible one."""
    yield theta
    if (theta != safe).any():
        yield from (theta + share * (safe - theta) for share in _TUNING.retreats)


class H2Cost:
    """Lemma 2's squared bound as a function of theta; None where the lemma cannot hold.

    With the multipliers folded into D and E it is ``trace(C X C')``, for the stabilising X of

        A X + X A' + B B' + D D' + X E'E X = 0.

    Its slope in a block's theta is ``trace(D' L D) - trace(E X L X E')`` over that block's ports,
    where L is the observability Gramian of ``(A + X E'E, C)``. The latest X starts the next solve.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._latest: Array | None = None
        suits_squaring = isinstance(factored(system.A, system.step), Squared)
        self._factor = factored if suits_squaring else schur

    def __call__(self, theta: Array) -> Value | None:
        system, z = self._system, self._system.z
        A, B, outputs, D = system.matrices.weighted(*system.weights(theta))
        C, E, F = outputs[:z], outputs[z:], D[z:]
        direct = (B @ F.T, F @ F.T) if F.any() else None
        solution = riccati(
            A, B @ B.T, E, self._latest, step=system.step, direct=direct, factor=self._factor
        )
        if solution is None:
            return None
        X, form, G = solution
        self._latest = X

        @once
        def gradient() -> Array:
            L, W = lyapunov(form.transposed, C.T @ C), B[:, system.d :]
            entering, read = system.channels.totals((L @ W * W).sum(0), (L @ G * G).sum(0))
            return entering - read

        return Value(max(float(np.sum(C @ X * C)), 0) + direct_h2_square(system), gradient)


def tuned_h2(system: System, start: Array) -> tuple[Array, float]:
    """The best theta for Lemma 2, and the bound that it promises."""
    if not len(start):
        return start, np.inf
    cost, box = H2Cost(system), box_around(start)
    theta, value = start, cost(start)
    if value is None:
        return start, np.inf
    for _ in range(_TUNING.slides):
        theta, value = minimise(cost, theta, value, steps=200, tol=1e-8, box=box)
        inside = _off_the_edge(cost, theta, value, box)
        if inside is None:
            break
        theta, value = inside
    return theta, value.f**0.5


def _off_the_edge(
    cost: Function, theta: Array, value: Value, box: tuple[Array, Array]
) -> tuple[Array, Value] | None:
    """A better point, if a descent has stuck on the edge, along which it cannot slide.

    All multipliers rise a little, which leads inside, and one with a steep slope falls.
    """
    if len(theta) == 1 or abs(value.gradient()).max() <= 1e-3 * value.f:
        return None
    steepest = np.eye(len(theta))[np.argsort(-value.gradient())[:3]]
    probes = np.clip(theta + _TUNING.step_off - np.vstack([steepest, steepest / 5]), *box)
    tried = zip(probes, map(cost, probes), strict=True)
    better = [(x, found) for x, found in tried if found and found.f < value.f * (1 - 1e-4)]
    return min(better, key=lambda pair: pair[1].f, default=None)


def tuned_peak(peak: Peak, start: Array) -> tuple[Array, float]:
    """The best theta and its peak, from a start at which the peak is finite.

    Theta is tuned on a few frequencies; the peaks that this misses join them, round after round.
    """
    best, least = start, peak.at(start)
    # The small-gain test feels only the multipliers' ratios.
    free = len(start) - 1 if isinstance(peak, LoopPeak) else len(start)
    if free < 1 or not 0 < least < np.inf:
        return best, least
    if len(peak.batches(peak.grid)) == 1:
        grid, joining = peak.grid, None
    else:  # many ports: zero frequency, and the two highest peaks of each round
        grid, joining = np.zeros(1), 2
    N = peak.response(distinct(np.concatenate([grid, peak.summits])))
    for _ in range(_TUNING.rounds):
        theta = best
        for sharpness, share in _TUNING.stages if len(start) > 1 else _TUNING.stages[-1:]:
            cushioned = _cushioned(peak, N, theta, share)
            theta = _descended(peak, cushioned, theta, sharpness, box_around(start))
        on_samples = peak.gains(N, theta).values.max()
        # The samples place the edge of the feasible set too far out.
        for inner in retreats(theta, best):
            found = peak.at(inner)
            if inner is theta:
                N = np.concatenate([N, peak.response(peak.summits[:joining])])
            if found <= least:
                best, least = inner, found
                break
        if least <= on_samples * (1 + 1e-5):
            break
    return best, least


def _cushioned(peak: Peak, N: Array, theta: Array, share: float) -> Array:
    """The responses with a faint copy of v, at this share of their peak, among the outputs z.

    Where z cannot see what nears instability, the peak is finite right up to the edge of the
    feasible multipliers, and a descent sticks there. With the copy it rises first.
    """
    level = peak.gains(N, theta).values.max()
    if isinstance(peak, LoopPeak) or not share or level == np.inf:
        return N
    rows = peak.system.channels.weights(theta)[1]
    return np.concatenate([share * level * rows[:, None] * N[:, peak.system.z :], N], axis=1)


def _descended(
    peak: Peak, N: Array, theta: Array, sharpness: float, box: tuple[Array, Array]
) -> Array:
    """The theta that minimises a smooth maximum of the gains of the responses N."""

    def cost(theta: Array) -> Value | None:
        gains = peak.gains(N, theta)
        if not gains.feasible.all():
            return None
        return Value(gains.peak(sharpness), lambda: gains.slopes(sharpness)[2])

    value = cost(theta)
    if value is None:
        return theta
    return minimise(cost, theta, value, steps=100, tol=1e-7, box=box)[0]
