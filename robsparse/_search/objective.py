"""What the search minimises, and how it fits a gain to a pattern."""

from __future__ import annotations

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._analysis.lemma_bounds import Stability
from .._analysis.level_sets import Peak
from .._analysis.scaled_loop import Loop
from .._models.gain_set import GainSet
from .._numerics.arrays import Array
from .._numerics.descent import Value, minimise
from .._numerics.lazy import cached_property, once
from .closed_loop import Closed
from .combined_cost import Blend, smooth_maximum
from .curvature import Curvature
from .effort_limit import FREE, Charge, EffortLimit
from .evaluation import Case, Evaluator, Meanwhile
from .hinf_cost import HinfValue
from .multiplier_edge import Multipliers
from .scenarios import Scenario, Scenarios

# The order of the norm that stands in for a maximum. Lower blurs the peak; higher
# stalls a fit at kinks.
SHARPNESS = 32.0

# Floors in the estimates of curvature. Lower ones give wild steps near zero; higher, timid ones.
_CONE_TIP = 0.01  # added to r2 and rinf
_LEAST_SHARE = 1e-3  # of the cost, for each lemma

# The multipliers.
_FIRST_SLACK = 0.5  # less starts against the wall; more starts from a loose bound
_EXTRA_SLACKS = (0, 0.1, 1, 10)  # coarser steps loosen the bound; a lower end loses the point
_ENTRY_STEPS, _ENTRY_TOL = 20, 1e-3  # their first fit; looser lets K make up for them
_LEAN_ENTRY_STEPS = 4
_REACH = 10  # how far a fit may move each variable; more risks overflow, and less takes more fits

# The scenarios that a fit watches. With fewer it raises one unseen; each slows every evaluation.
_WATCHED, _WATCHED_FAILURES, _WATCHED_PEAKS = 4, 12, 3
_RIVAL = 0.5  # of the largest square, or of the largest peak
_CURVED = 3  # scenarios in the model of curvature
_FAILURES = 16  # tried in a comparison; the others are left to the certificate
_LEAST_COST = 1e-4  # on which effort is charged, so that a gain without deviation still feels it

# An evaluation counts as more work beyond this many blocks, or their search would take minutes.
_FEW_BLOCKS, _BLOCK_GROWTH = 5, 0.7

_NO_SAMPLES = np.zeros(0)


class Watch(NamedTuple):
    scenario: Scenario
    omega: Array  # where the H-infinity term is sampled; nowhere if its peak is far from the top


@dataclass(frozen=True, eq=False)
class Point:
    """A gain that holds in every known scenario, with what the search knows about it."""

    K: Array
    active: Array  # the entries that may be non-zero
    multipliers: Array  # a row of the wall's (phi, s) for each lemma in the cost
    watched: tuple[Watch, ...] = ()
    cost: float = np.inf
    r2: float = np.inf
    rinf: float = np.inf  # zero if the cost has no such term
    effort: float = np.nan  # known only if it has a limit


@dataclass(frozen=True, eq=False)
class _Detail:
    square: float
    rinf: float
    cases: list[tuple[float, Case]]  # each with the cost's curvature over that of its square
    charged: float  # the same for the squared effort
    shares: Array  # each lemma's part of the cost, which is about its curvature in a multiplier


class Objective:
    def __init__(
        self,
        loop: Loop,
        gains: GainSet,
        blend: Blend,
        scenarios: Scenarios,
        limit: EffortLimit | None = None,
        lean: bool = False,
    ) -> None:
        """With `lean`, for a large plant, peaks are sought less widely."""
        self.loop, self.gains, self.blend = loop, gains, blend
        self.scenarios, self.limit, self.lean = scenarios, limit, lean
        self.work = 0.0  # in evaluations of the cost; unlike time, it is the same on every run
        self.dearness = max(loop.channels.count / _FEW_BLOCKS, 1) ** _BLOCK_GROWTH
        self._latest: tuple[bytes, dict[tuple, Case | None]] = b"", {}

    @cached_property
    def terms(self) -> Evaluator:
        return Evaluator(self.loop, self.scenarios, self.blend.uses_hinf, self.lean)

    def forget(self) -> None:
        self._latest = b"", {}
        vars(self).pop("terms", None)
        gc.collect()  # a loop and its cached systems refer to each other

    def _key(self, point: Point) -> bytes:
        return (
            point.K.tobytes() + point.multipliers.tobytes() + str(self.scenarios.stretch).encode()
        )

    def case(
        self, point: Point, scenario: Scenario, meanwhile: Meanwhile | None = None
    ) -> Case | None:
        if (key := self._key(point)) != self._latest[0]:
            self._latest = key, {}
        known = self._latest[1]
        if scenario.key not in known:
            self.work += self.dearness / (_WATCHED if known else 1)
            known[scenario.key] = self.terms.case(point.K, scenario, point.multipliers, meanwhile)
        return known[scenario.key]

    def _charge(self, K: Array) -> Charge:
        return self.limit(K) if self.limit else FREE

    def value(self, point: Point, sharpness: float = SHARPNESS) -> Value | None:
        """The smoothed cost. Its gradient is in K's entries, row by row, then the multipliers."""
        terms, cases, peaks = self.terms, [], []
        for scenario, omega in point.watched:
            early: list[HinfValue | None] = []
            sample = (
                partial(self._sample, early, omega, sharpness)
                if terms.hinf and len(omega)
                else None
            )
            if (case := self.case(point, scenario, sample if self.lean else None)) is None:
                return None
            cases.append(case)
            if sample:
                if (peak := early[0] if early else sample(case.closed, case.multipliers)) is None:
                    return None
                peaks.append((case, peak))
        square, by_square = smooth_maximum([case.square for case in cases], sharpness)
        rinf, by_peak = smooth_maximum([p.peak / terms.hinf_unit for _, p in peaks], 2 * sharpness)
        plain, in_square, in_rinf = self.blend(square, rinf)
        charge = self._charge(point.K)
        cost = _charged(plain, charge)
        in_square, in_rinf = charge.factor * in_square, charge.factor * in_rinf
        if not np.isfinite(cost):
            return None

        @once
        def gradient() -> Array:
            in_K = np.zeros(point.K.shape) + (plain + _LEAST_COST) * charge.gradient()
            rest = np.zeros(point.multipliers.shape)
            for lemma, factor, weights, parts in (
                (0, in_square / terms.h2_unit, by_square, [(case, case.h2) for case in cases]),
                (1, in_rinf / terms.hinf_unit, by_peak, peaks),
            ):
                for weight, (case, term) in zip(weights, parts, strict=True):
                    if weight:
                        lifted, in_variables = case.slopes(term, lemma, factor * weight)  # type: ignore
                        in_K += self.scenarios.to_gain(lifted, case.scenario)
                        rest[lemma] += in_variables
            return np.append(in_K, rest)

        # As if rinf were proportional to r2. Its cone has no curvature to speak of at zero.
        ratio = (rinf + _CONE_TIP) / (square**0.5 + _CONE_TIP) ** 2
        stiffness = (in_square + in_rinf * ratio / 2) / terms.h2_unit
        shares = (
            np.array([in_square * square, in_rinf * rinf][: terms.lemmas]) + _LEAST_SHARE * cost
        )
        weighted = list(zip(stiffness * by_square, cases, strict=True))
        detail = _Detail(square, rinf, weighted, (plain + _LEAST_COST) * charge.slope, shares)
        return Value(cost, gradient, detail)

    def _sample(
        self, kept: list, omega: Array, sharpness: float, closed: Closed, found: list[Multipliers]
    ) -> HinfValue | None:
        assert self.terms.hinf
        kept.append(self.terms.hinf(closed, found[1].theta, omega, sharpness))
        return kept[-1]

    def _with_room(self, point: Point, sharpness: float) -> tuple[Point, Value] | None:
        """The point and its value, with more slack if the wall is higher than its estimate."""
        for extra in _EXTRA_SLACKS if self.terms.wall else (0,):
            multipliers = point.multipliers.copy()
            multipliers[:, -1:] += extra
            roomier = replace(point, multipliers=multipliers)
            if value := self.value(roomier, sharpness):
                return roomier, value
            if self.terms.wall and self.abscissa(point.K, point.active) >= 0:
                break
        return None

    def expansion(self, point: Point, known: Curvature | None) -> tuple[Value, Curvature]:
        """The value and the curvature at a settled point, unless that is `known` from nearby."""
        self.work += 2
        found = self._with_room(point, SHARPNESS)
        assert found, "the point was not settled by this objective"
        if known:
            return found[1], known
        detail = found[1].detail
        top = [pair for pair in sorted(detail.cases, key=lambda pair: -pair[0]) if pair[0]][
            :_CURVED
        ]
        rest = sum(pair[0] for pair in detail.cases) / sum(pair[0] for pair in top)
        terms = [self.terms.curvature(case, rest * factor) for factor, case in top]
        if self.limit and detail.charged:
            terms.append(self.limit.curvature(point.K, detail.charged))
        return found[1], Curvature(terms)

    def abscissa(self, K: Array, active: Array) -> float:
        """The largest growth of a mode in any known scenario."""
        lost = [-1, *(self.scenarios.links.failures(active) if self.scenarios.links else ())]
        every = (replace(known, lost=link) for known in self.scenarios.pool for link in lost)
        return max(self.terms.abscissa(K, scenario) for scenario in every)

    def enter(self, K: Array, active: Array) -> Point | None:
        """A first point, if the lemmas hold for K with any multipliers."""
        if self.abscissa(K, active) >= self.terms.edge:
            return None
        row = _NO_SAMPLES
        if self.terms.wall:
            loops = (self.terms.loop.closed(self.terms.gain(K, s)) for s in self.scenarios.pool)
            if (
                theta := max(map(Stability, loops), key=lambda test: test.load).multipliers
            ) is None:
                return None
            row = np.append(theta, _FIRST_SLACK)
        point = self.settled(Point(K, active, np.tile(row, (self.terms.lemmas, 1))))
        if point and self.terms.wall:  # the multipliers alone, before K moves
            tuned = self.fit(
                point,
                np.zeros_like,
                steps=_LEAN_ENTRY_STEPS if self.lean else _ENTRY_STEPS,
                tol=_ENTRY_TOL,
            )
            return (tuned and self.settled(tuned)) or point
        return point

    def adopt(self, point: Point) -> Point | None:
        """Another objective's point, as one of this objective's."""
        rows = point.multipliers[[0, -1][: self.terms.lemmas]]
        return self.settled(replace(point, multipliers=rows)) or self.enter(point.K, point.active)

    def _cases(self, point: Point, exact: bool) -> list[Case] | None:
        """Every known scenario, and the worst of them with each link lost; worst first."""
        cases = [self.case(point, scenario) for scenario in self.scenarios.pool]
        if not all(cases):
            return None
        links = self.scenarios.links
        if links and (failures := links.failures(point.active & (point.K != 0))):
            worst = max(cases, key=lambda case: case.square)  # type: ignore
            if len(failures) > _FAILURES and not exact:
                loss = self.terms.curvature(worst, 1.0).diagonal() * point.K**2  # type: ignore
                loss = np.bincount(links.labels.ravel() + 1, loss.ravel(), max(failures) + 2)[1:]
                likely = sorted(failures, key=lambda link: -loss[link])[:_FAILURES]
                failures = [
                    link for link in failures if link in {*likely, *self.scenarios.critical}
                ]
            bases = self.scenarios.pool if exact else [worst.scenario]  # type: ignore
            tried = [replace(base, lost=link) for base in bases for link in failures]
            cases += (lost := [self.case(point, scenario) for scenario in tried])
            if exact:
                squares = [case.square if case else np.inf for case in lost]
                self.scenarios.critical.add(tried[int(np.argmax(squares))].lost)
        return sorted(cases, key=lambda case: -case.square) if all(cases) else None  # type: ignore

    def settled(self, point: Point, *, exact: bool = False) -> Point | None:
        """The point with its worst cases found again and its cost unsmoothed, fit to be compared.

        With `exact`, no peak hides between the grid's frequencies, and no failure is left out.
        """
        if (cases := self._cases(point, exact)) is None:
            return None
        most = _WATCHED_FAILURES if any(case.scenario.lost >= 0 for case in cases) else _WATCHED
        square, rinf = cases[0].square, 0.0
        near = [case for case in cases[:most] if case.square >= _RIVAL * square]
        watched = dict.fromkeys(near, _NO_SAMPLES)
        if self.terms.hinf:
            peaks = sorted((self.peak(point, case, exact) for case in cases), key=lambda p: -p[0])
            rinf = peaks[0][0]
            high = peaks[: max(_WATCHED_PEAKS, most // 2)]
            watched |= {case: omega for peak, omega, case in high if peak >= _RIVAL * rinf}
        charge = self._charge(point.K)
        if not np.isfinite(cost := _charged(self.blend(square, rinf)[0], charge)):
            return None
        multipliers = np.array([m.variables for m in cases[0].multipliers])
        watches = tuple(Watch(case.scenario, omega) for case, omega in watched.items())
        return Point(
            point.K, point.active, multipliers, watches, cost, square**0.5, rinf, charge.ratio
        )

    def peak(self, point: Point, case: Case, exact: bool = False) -> tuple[float, Array, Case]:
        """A case's rinf, and the frequencies to watch."""
        assert self.terms.hinf
        theta, key = case.multipliers[1].theta, case.scenario.key
        omega = next((w.omega for w in point.watched if w.scenario.key == key), _NO_SAMPLES)
        if exact and not self.lean and (len(omega) or not point.watched):
            loop = self.scenarios.lifted(self.loop)
            if not (
                system := loop.deviation(self.terms.gain(point.K, case.scenario))[0]
            ).is_silent():
                level_sets = Peak(system, near=omega)
                level_sets.at(theta)
                omega = np.concatenate([omega, level_sets.summits])
        peak, omega = self.terms.hinf.survey(case.closed, theta, omega)
        return peak / self.terms.hinf_unit, omega, case

    def rewatched(self, point: Point, before: Array) -> tuple[Watch, ...]:
        """With the loss of each link that has just come into use."""
        if (links := self.scenarios.links) is None:
            return point.watched
        scenario, omega = point.watched[0]
        new = links.failures(point.active & (before == 0))[:_WATCHED_FAILURES]
        return (*point.watched, *(Watch(replace(scenario, lost=link), omega) for link in new))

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
        curvature[:, :-1] /= max(self.terms.loop.channels.count, 1)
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
        found_at, detail = unpacked(x), value.detail
        self._latest = self._key(found_at), {case.scenario.key: case for _, case in detail.cases}
        return replace(found_at, cost=value.f, r2=detail.square**0.5, rinf=detail.rinf)


def _charged(cost: float, charge: Charge) -> float:
    return cost + (cost + _LEAST_COST) * (charge.factor - 1)


def pooled(first: Sequence[Watch], second: Sequence[Watch], samples: int) -> tuple[Watch, ...]:
    """The first watches, with the scenarios and a few of the best samples of the second."""
    found = {watch.scenario.key: watch for watch in first}
    for scenario, omega in second:
        old = found.get(scenario.key, Watch(scenario, omega))
        found[scenario.key] = Watch(scenario, np.union1d(old.omega, omega[:samples]))
    return tuple(found.values())
