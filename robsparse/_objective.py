"""What the search minimises, and how it fits a gain to a pattern."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ._arrays import Array
from ._bounds import Stability
from ._descent import Value, minimise
from ._gainset import GainSet
from ._h2cost import H2Cost, H2Value
from ._hinfcost import HinfCost
from ._loop import Loop

SHARPNESS = 32.0  # the order of the norm that stands in for the H-infinity maximum


@dataclass(frozen=True)
class Blend:
    """How the relative bounds make one cost.

    It is ``r2^2 + weight * rinf``; with `limits`, the square of a smooth maximum of the bounds'
    ratios to them.
    """

    weight: float = 0.0
    limits: tuple[float, float] | None = None

    @property
    def uses_hinf(self) -> bool:
        return self.limits[1] < np.inf if self.limits else self.weight > 0

    def __call__(self, r2_square: float, rinf: float) -> tuple[float, float, float]:
        """The cost, and its derivatives in the two arguments."""
        if self.limits is None:
            return r2_square + self.weight * rinf, 1.0, self.weight
        # Even without a limit of its own, r2 keeps a little weight: it is smooth, and it sees the
        # frequencies between the samples.
        max_r2, max_rinf = min(self.limits[0], 30 * self.limits[1]), self.limits[1]
        a, b = r2_square / max_r2**2, (rinf / max_rinf) ** 2
        if (top := max(a, b)) == 0:
            return 0.0, 1 / max_r2**2, 0.0
        norm = top * ((a / top) ** 12 + (b / top) ** 12) ** (1 / 12)
        in_a, in_b = (a / norm) ** 11 + 0.01, (b / norm) ** 11
        return norm + 0.01 * a, in_a / max_r2**2, in_b * 2 * rinf / max_rinf**2


@dataclass(frozen=True, eq=False)
class Point:
    """A gain for which both lemmas hold, with what the search knows about it."""

    K: Array
    active: Array  # the entries that may be non-zero
    theta: Array  # log-multipliers: Lemma 2's, then Lemma 3's if the cost has that term
    omega: Array  # where the H-infinity term is sampled
    cost: float = np.inf
    r2: float = np.inf
    rinf: float = np.inf  # zero if the cost has no such term


@dataclass(frozen=True, eq=False)
class Detail:
    """What an evaluation knows besides the cost."""

    h2: H2Value
    rinf: float
    stiffness: float  # the cost's curvature over that of the squared H2 bound, roughly
    theta_curvature: Array


class Objective:
    def __init__(self, loop: Loop, gains: GainSet, blend: Blend) -> None:
        self.loop, self.gains, self.blend = loop, gains, blend
        self.evaluations = 0
        self._h2, self._h2_unit = H2Cost(loop), loop.reference_h2**2 or 1.0
        self._hinf = HinfCost(loop) if blend.uses_hinf else None
        self._hinf_unit = (loop.reference_hinf or 1.0) if blend.uses_hinf else 1.0
        self._blocks = loop.channels.count
        self._latest: tuple[Array, Array, H2Value | None] | None = None

    def value(self, point: Point, sharpness: float = SHARPNESS) -> Value | None:
        """The smoothed cost. Its gradient is in K's entries, row by row, and then in theta."""
        k = self._blocks
        try:
            if (h2 := self._h2_at(point.K, point.theta[:k])) is None:
                return None
            hinf = self._hinf and self._hinf(point.K, point.theta[k:], point.omega, sharpness)
        except np.linalg.LinAlgError:
            return None
        if self._hinf and hinf is None:
            return None
        square, rinf = h2.square / self._h2_unit, hinf.peak / self._hinf_unit if hinf else 0.0
        cost, in_square, in_rinf = self.blend(square, rinf)

        @cache
        def gradient() -> Array:
            in_K, in_theta = (in_square / self._h2_unit * part for part in h2.gradient())
            if not hinf:
                return np.concatenate([in_K.ravel(), in_theta])
            more_K, more_theta = (in_rinf / self._hinf_unit * part for part in hinf.gradient())
            return np.concatenate([(in_K + more_K).ravel(), in_theta, more_theta])

        # As if rinf were proportional to r2. Its cone has no curvature to speak of at zero.
        ratio = (rinf + 0.01) / (square**0.5 + 0.01) ** 2
        stiffness = (in_square + in_rinf * ratio / 2) / self._h2_unit
        curvature = np.repeat([in_square * square, in_rinf * rinf], k)[: len(point.theta)]
        curvature = (curvature + 1e-3 * cost + 1e-300) / max(k, 1)
        return Value(cost, gradient, Detail(h2, rinf, stiffness, curvature))

    def _h2_at(self, K: Array, theta: Array) -> H2Value | None:
        last = self._latest
        if last is None or not (np.array_equal(last[0], K) and np.array_equal(last[1], theta)):
            self.evaluations += 1
            last = self._latest = K, theta, self._h2(K, theta)
        return last[2]

    def enter(self, K: Array, active: Array) -> Point | None:
        """A first point, if the lemmas hold for K with any multipliers."""
        closed = self.loop.closed(K)
        if np.linalg.eigvals(closed.A).real.max() >= 0:
            return None
        if (theta := Stability(closed).multipliers) is None:
            return None
        return self.settled(Point(K, active, np.tile(theta, 2 if self._hinf else 1), np.zeros(1)))

    def adopt(self, point: Point) -> Point | None:
        """Another objective's point, as one of this objective's."""
        theta = np.tile(point.theta[: self._blocks], 2 if self._hinf else 1)
        theta = point.theta if len(point.theta) == len(theta) else theta
        return self.settled(replace(point, theta=theta)) or self.enter(point.K, point.active)

    def settled(self, point: Point, samples: int = 12) -> Point | None:
        """The point with its peaks found again and its cost unsmoothed, fit to be compared."""
        k, theta, omega, rinf = self._blocks, point.theta, point.omega, 0.0
        if (h2 := self._h2_at(point.K, theta[:k])) is None:
            return None
        if self._hinf:
            peak, omega = self._hinf.survey(point.K, theta[k:], point.omega, samples)
            if peak == np.inf:  # Lemma 3 holds, for some gamma, wherever Lemma 2 does
                theta = np.concatenate([theta[:k], theta[:k] + 0.1])
                peak, omega = self._hinf.survey(point.K, theta[k:], omega, samples)
            rinf = peak / self._hinf_unit
        square = h2.square / self._h2_unit
        cost = self.blend(square, rinf)[0]
        if not np.isfinite(cost):
            return None
        return Point(point.K, point.active, theta, omega, cost, square**0.5, rinf)

    def fit(
        self,
        start: Point,
        inverse: Callable[[Array], Array],
        *,
        steps: int,
        tol: float,
        sharpness: float = SHARPNESS,
        to_beat: float = np.inf,
    ) -> Point | None:
        """Descend over the active entries and the multipliers; the cost returned is smoothed.

        `inverse` applies an inverse Hessian to a vector of active entries.
        """
        active, size = start.active, int(start.active.sum())
        start = replace(start, K=self.gains.clip(np.where(active, start.K, 0)))
        value = self.value(start, sharpness)
        for rise in (0.7, 2.0, 5.0) if self._blocks else ():
            if value is None:  # a new gain may need larger multipliers
                start = replace(start, theta=start.theta + rise)
                value = self.value(start, sharpness)
        if value is None:
            return None
        chosen = np.concatenate([active.ravel(), np.ones(len(start.theta), bool)])
        curvature = value.detail.theta_curvature

        def unpacked(x: Array) -> Point:
            K = np.zeros(active.shape)
            K[active] = x[:size]
            return replace(start, K=K, theta=x[size:])

        def restricted(full: Value) -> Value:
            return Value(full.f, lambda: full.gradient()[chosen], full.detail)

        def function(x: Array) -> Value | None:
            full = self.value(unpacked(x), sharpness)
            return full and restricted(full)

        x, value = minimise(
            function,
            np.concatenate([start.K[active], start.theta]),
            restricted(value),
            steps=steps,
            tol=tol,
            precondition=lambda g: np.concatenate([inverse(g[:size]), g[size:] / curvature]),
            box=(
                np.concatenate([self.gains.low[active], start.theta - 10]),
                np.concatenate([self.gains.high[active], start.theta + 10]),
            ),
            to_beat=to_beat,
        )
        r2 = (value.detail.h2.square / self._h2_unit) ** 0.5
        return replace(unpacked(x), cost=value.f, r2=r2, rinf=value.detail.rinf)
