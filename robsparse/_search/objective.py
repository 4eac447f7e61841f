"""What the search minimises, and how it fits a gain to a pattern."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._analysis.lemma_bounds import Stability
from .._analysis.level_sets import Peak
from .._analysis.scaled_loop import Loop
from .._models.gain_set import GainSet
from .._numerics.arrays import Array
from .._numerics.descent import Value, minimise
from .._numerics.frequency import Resolvent
from .._numerics.scaling import abscissa, is_stable
from .combined_cost import Blend
from .curvature import Curvature
from .h2_cost import H2Cost, H2Value
from .hidden_modes import exposed
from .hinf_cost import HinfCost
from .multiplier_edge import Multipliers, Wall

# The order of the norm that stands in for the H-infinity maximum. Lower blurs the peak; higher
# stalls a fit at kinks.
SHARPNESS = 32.0

# Floors in the estimates of curvature. Lower ones give wild steps near zero; higher, timid ones.
_CONE_TIP = 0.01  # added to r2 and rinf
_LEAST_SHARE = 1e-3  # of the cost, for each lemma

# The multipliers.
_FIRST_SLACK = 0.5  # less starts against the wall; more starts from a loose bound
_EXTRA_SLACKS = (0, 0.1, 1, 10)  # coarser steps loosen the bound; a lower end loses the point
_ENTRY_STEPS, _ENTRY_TOL = 20, 1e-3  # their first fit; looser lets K make up for them
_REACH = 10  # how far a fit may move each variable; more risks overflow, and less takes more fits

_CERTAIN = Multipliers(np.zeros(0), np.zeros(0), lambda in_theta: (0.0, in_theta))


@dataclass(frozen=True, eq=False)
class Point:
    """A gain for which the lemmas hold, with what the search knows about it."""

    K: Array
    active: Array  # the entries that may be non-zero
    multipliers: Array  # a row of the wall's (phi, s) for each lemma in the cost
    omega: Array  # where the H-infinity term is sampled
    cost: float = np.inf
    r2: float = np.inf
    rinf: float = np.inf  # zero if the cost has no such term


@dataclass(frozen=True, eq=False)
class _Trial:
    """The part of an evaluation that does not depend on the samples."""

    point: Point
    h2: H2Value
    multipliers: list[Multipliers]
    closed: tuple[Resolvent, Array] | None


@dataclass(frozen=True, eq=False)
class _Detail:
    trial: _Trial
    rinf: float
    stiffness: float  # the cost's curvature over that of the squared H2 bound, roughly
    shares: Array  # each lemma's part of the cost, which is about its curvature in a multiplier


class Objective:
    def __init__(self, loop: Loop, gains: GainSet, blend: Blend) -> None:
        self.loop, self.gains, self.blend = loop, gains, blend
        self.work = 0  # in evaluations of the cost; unlike time, it is the same on every run
        self._exposed = exposed(loop)
        self._h2, self._h2_unit = H2Cost(self._exposed), loop.reference_h2**2 or 1.0
        self._hinf = HinfCost(loop) if blend.uses_hinf else None
        self._hinf_unit = (loop.reference_hinf or 1.0) if blend.uses_hinf else 1.0
        self._wall = Wall(self._exposed) if loop.channels.count else None
        self._lemmas = 1 + blend.uses_hinf
        self._latest: _Trial | None = None

    def _trial(self, point: Point) -> _Trial | None:
        last = self._latest and self._latest.point
        same = last and np.array_equal(last.K, point.K)
        if not (last and same and np.array_equal(last.multipliers, point.multipliers)):
            self.work += 1
            try:
                self._latest = self._new_trial(point)
            except np.linalg.LinAlgError:
                self._latest = None
        return self._latest

    def _new_trial(self, point: Point) -> _Trial | None:
        closed, multipliers = None, [_CERTAIN] * self._lemmas
        if self._hinf or self._wall:
            system = self.loop.closed(point.K)
            resolvent = Resolvent(system.A)
            if not resolvent.poles.real.max() < self._h2.edge:
                return None
            closed = resolvent, np.vstack([system.C, system.E])
            if self._wall:
                multipliers = self._wall.multipliers(resolvent, system.E, point.multipliers)
        h2 = self._h2(point.K, multipliers[0].theta) if multipliers else None
        return _Trial(point, h2, multipliers, closed) if h2 else None

    def value(self, point: Point, sharpness: float = SHARPNESS) -> Value | None:
        """The smoothed cost. Its gradient is in K's entries, row by row, then the multipliers."""
        if (trial := self._trial(point)) is None:
            return None
        hinf = None
        if self._hinf and trial.closed:
            hinf = self._hinf(*trial.closed, trial.multipliers[1].theta, point.omega, sharpness)
            if hinf is None:
                return None
        square, rinf = trial.h2.square / self._h2_unit, hinf.peak / self._hinf_unit if hinf else 0.0
        cost, in_square, in_rinf = self.blend(square, rinf)

        @cache
        def gradient() -> Array:
            slopes = [trial.h2.gradient(), *([hinf.gradient()] if hinf else [])]
            factors = in_square / self._h2_unit, in_rinf / self._hinf_unit
            in_K, rest = np.zeros(point.K.shape), []
            for (direct, in_theta), factor, m in zip(
                slopes, factors, trial.multipliers, strict=False
            ):
                indirect, in_variables = m.pull_back(factor * in_theta)
                in_K += factor * direct + indirect
                rest.append(in_variables)
            return np.concatenate([in_K.ravel(), *rest])

        # As if rinf were proportional to r2. Its cone has no curvature to speak of at zero.
        ratio = (rinf + _CONE_TIP) / (square**0.5 + _CONE_TIP) ** 2
        stiffness = (in_square + in_rinf * ratio / 2) / self._h2_unit
        shares = (
            np.array([in_square * square, in_rinf * rinf][: self._lemmas]) + _LEAST_SHARE * cost
        )
        return Value(cost, gradient, _Detail(trial, rinf, stiffness, shares))

    def _with_room(self, point: Point, sharpness: float) -> tuple[Point, Value] | None:
        """The point and its value, with more slack if the wall is higher than its estimate."""
        for extra in _EXTRA_SLACKS if self._wall else (0,):
            multipliers = point.multipliers.copy()
            multipliers[:, -1:] += extra
            roomier = replace(point, multipliers=multipliers)
            if value := self.value(roomier, sharpness):
                return roomier, value
            if self._wall and not is_stable(self.loop.closed(point.K).A):
                break
        return None

    def expansion(self, point: Point) -> tuple[Value, Curvature]:
        """The value and the curvature at a settled point."""
        self.work += 2
        found = self._with_room(point, SHARPNESS)
        assert found, "the point was not settled by this objective"
        value = found[1]
        trial, stiffness = value.detail.trial, value.detail.stiffness
        theta = trial.multipliers[0].theta
        return value, Curvature(self._exposed, point.K, theta, trial.h2.X, stiffness)

    def enter(self, K: Array, active: Array) -> Point | None:
        """A first point, if the lemmas hold for K with any multipliers."""
        closed = self._exposed.closed(K)
        if abscissa(closed.A) >= self._h2.edge:
            return None
        if (theta := Stability(closed).multipliers) is None:
            return None
        row = np.append(theta, _FIRST_SLACK) if self._wall else theta
        point = self.settled(Point(K, active, np.tile(row, (self._lemmas, 1)), np.zeros(1)))
        if point and self._wall:  # the multipliers alone, before K moves
            tuned = self.fit(point, np.zeros_like, steps=_ENTRY_STEPS, tol=_ENTRY_TOL)
            return (tuned and self.settled(tuned)) or point
        return point

    def adopt(self, point: Point) -> Point | None:
        """Another objective's point, as one of this objective's."""
        rows = point.multipliers[[0, -1][: self._lemmas]]
        return self.settled(replace(point, multipliers=rows)) or self.enter(point.K, point.active)

    def settled(self, point: Point, *, exact: bool = False) -> Point | None:
        """The point with its peaks found again and its cost unsmoothed, fit to be compared.

        With `exact`, level sets make sure that no peak hides between the grid's frequencies.
        """
        if (trial := self._trial(point)) is None:
            return None
        omega, rinf = point.omega, 0.0
        if self._hinf and trial.closed:
            theta = trial.multipliers[1].theta
            if exact and not (system := self.loop.deviation(point.K)[0]).is_silent():
                level_sets = Peak(system, near=omega)
                level_sets.at(theta)
                omega = np.concatenate([omega, level_sets.summits])
            peak, omega = self._hinf.survey(*trial.closed, theta, omega)
            rinf = peak / self._hinf_unit
        square = trial.h2.square / self._h2_unit
        if not np.isfinite(cost := self.blend(square, rinf)[0]):
            return None
        multipliers = np.array([m.variables for m in trial.multipliers])
        return Point(point.K, point.active, multipliers, omega, cost, square**0.5, rinf)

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
        K = self.gains.clip(np.where(active, start.K, 0))
        if (found := self._with_room(replace(start, K=K), sharpness)) is None:
            return None
        start, value = found
        multipliers = start.multipliers
        chosen = np.concatenate([active.ravel(), np.ones(multipliers.size, bool)])
        lowest = multipliers - _REACH
        lowest[:, -1:] = 0
        curvature = np.outer(value.detail.shares + 1e-300, np.ones(multipliers.shape[1]))
        curvature[:, :-1] /= max(self.loop.channels.count, 1)
        curvature[:, -1:] *= 2  # phi moves the same way

        def unpacked(x: Array) -> Point:
            K = np.zeros(active.shape)
            K[active] = x[:size]
            return replace(start, K=K, multipliers=x[size:].reshape(multipliers.shape))

        def restricted(full: Value) -> Value:
            return Value(full.f, lambda: full.gradient()[chosen], full.detail)

        def function(x: Array) -> Value | None:
            full = self.value(unpacked(x), sharpness)
            return full and restricted(full)

        x, value = minimise(
            function,
            np.append(K[active], multipliers),
            restricted(value),
            steps=steps,
            tol=tol,
            precondition=lambda g: np.append(inverse(g[:size]), g[size:] / curvature.ravel()),
            box=(
                np.append(self.gains.low[active], lowest),
                np.append(self.gains.high[active], multipliers + _REACH),
            ),
            to_beat=to_beat,
        )
        self._latest = trial = value.detail.trial
        r2 = (trial.h2.square / self._h2_unit) ** 0.5
        return replace(unpacked(x), cost=value.f, r2=r2, rinf=value.detail.rinf)
