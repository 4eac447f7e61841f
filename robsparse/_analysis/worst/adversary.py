"""The constant perturbation that does the most harm: the attained end of a bracket."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..._models.scaled.perturbations import Deltas, perturbed
from ..._models.scaled.scaled_system import System
from ..._numerics.forms.fractional import Remainder
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import Resolvent, modal_form
from ..._numerics.systems.time_domain import abscissa, growth
from ..norms.level_sets import Peak
from ..norms.nominal import NO_MULTIPLIERS, h2_gradient, h2_square

_ASCENT_STEPS = 60
_FLIPS = 8  # tried in each round, where the gradient promises least loss; more are seldom repaid


class WorstCaseSample(NamedTuple):
    value: float
    gradient: Array  # in Delta
    delta: Array
    frequency: float = np.nan


Measure = Callable[
    [System, Array], WorstCaseSample
]  # of a system in which that perturbation is in force


class Unstable(Exception):
    """Carries a destabilising perturbation out of a search, and perhaps each delay's share."""


class Adversary:
    """Keeps the worst perturbation that it has seen. Raises `Unstable` on one that destabilises."""

    def __init__(self, system: System, deltas: Deltas, measure: Measure) -> None:
        self.system, self.deltas, self._measure = system, deltas, measure
        # Coordinates that suit a stiff system do not suit it once it is perturbed.
        self._is_stiff = measure is not instability and (
            system.is_stable and system.conditioned is not system
        )
        self.best = WorstCaseSample(-np.inf, np.zeros(deltas.shape), np.zeros(deltas.shape))
        self.lateness = np.ones(len(system.channels.delays))  # the share of each delay in `system`

    def at(self, delta: Array) -> WorstCaseSample:
        try:
            changed = perturbed(self.system, delta)
        except np.linalg.LinAlgError:
            raise Unstable(delta) from None
        if not changed.is_stable:
            raise Unstable(delta)
        found = self._measure(changed.conditioned if self._is_stiff else changed, delta)
        self.best = max(self.best, found, key=attrgetter("value"))
        return found

    def ascended(self, found: WorstCaseSample) -> WorstCaseSample:
        """Projected gradient ascent."""
        deltas, step = self.deltas, 1.0
        for _ in range(_ASCENT_STEPS):
            moved = deltas.nearest(found.delta + step * deltas.direction(found.gradient))
            if np.linalg.norm(moved - found.delta) <= 1e-4 * deltas.scale:
                break
            trial = self.at(moved)
            if not (gain := trial.value - found.value) > 0:
                step /= 4
                continue
            found, step = trial, min(2 * step, 100)
            if gain < 1e-7 * abs(found.value):
                break
        return found

    def search(self, starts: Iterable[Array], ascents: int) -> WorstCaseSample:
        """Ascend from the most harmful starts."""
        for found in sorted(map(self.at, starts), key=attrgetter("value"), reverse=True)[:ascents]:
            self.ascended(found)
        # The harm is often convex in a block, with a local maximum at each end of its range.
        for _ in range(self.deltas.channels.count):
            before = self.best
            for delta in self.deltas.flips(before.delta, before.gradient, _FLIPS):
                self.at(delta)
            if self.best is before:
                break
            self.ascended(self.best)
        return self.best

    def spreads(self) -> Array:
        """For each block, how much the harm can fall if only that block leaves the worst point."""
        best, deltas = self.best, self.deltas
        spreads = deltas.effects(best.gradient)
        for i, others in deltas.alternatives(best.delta):
            spreads[i] = max(abs(best.value - self.at(other).value) for other in others)
        return spreads

    def offer(self, reals: Array) -> None:
        """Try these values of the real parameters."""
        before = self.best
        if self.at(self.deltas.with_reals(reals, before.delta)) is self.best:
            self.ascended(self.best)


def instability(system: System, delta: Array) -> WorstCaseSample:
    """How fast the least stable mode grows."""
    A, B, C, _ = system.feedback_path().matrices
    if (modes := modal_form(A, np.inf)) is None:
        return WorstCaseSample(abscissa(A, system.step), 0 * delta, delta)
    poles, V, W = modes
    k = growth(poles, system.step).argmax()
    outward = np.exp(-1j * np.angle(1 + system.step * poles[k]))
    gradient = (outward * np.outer(W[k] @ B, C @ V[:, k])).real
    return WorstCaseSample(float(growth(poles, system.step)[k]), gradient, delta)


def mode_corners(system: System, deltas: Deltas, most: int = 12) -> list[Array]:
    """The extreme perturbations that, to first order, push each of the most movable modes out."""
    A, B, C, _ = system.feedback_path().matrices
    if (modes := modal_form(A, np.inf)) is None:
        return []
    poles, V, W = modes
    outward = np.exp(-1j * np.angle(1 + system.step * poles))
    entering, read = outward[:, None] * W @ B, (C @ V).T
    reach = np.linalg.norm(entering, axis=1) * np.linalg.norm(read, axis=1)
    order = np.argsort(reach / growth(poles, system.step))
    gradients = (np.outer(entering[k], read[k]).real for k in order[poles[order].imag >= 0][:most])
    return [deltas.nearest(1e3 * deltas.direction(gradient)) for gradient in gradients]


def beside_singularities(system: System, deltas: Deltas, rays: list[Array]) -> list[Array]:
    """Either side of where a denominator first vanishes on these rays.

    A pole passes through infinity there, and may be unstable only in a narrow window.
    """
    if not (direct := system.feedback_path().matrices.D).any():
        return []
    acting, rays = system.channels.acting, [ray for ray in rays if np.isfinite(ray).all()]
    is_linear = np.array([not isinstance(acting[i], Remainder) for i in system.channels.of_row])
    gains = [np.linalg.eigvals(direct @ (ray * is_linear)) for ray in rays]
    tops = [each.real[abs(each.imag) < 1e-6 * abs(each)].max(initial=0) for each in gains]
    pairs = sorted(zip(tops, rays, strict=True), key=lambda pair: -pair[0])
    return [deltas.times(x / top, ray) for top, ray in pairs if top > 1 for x in (0.999, 1.001)]


def h2_harm(system: System, delta: Array) -> WorstCaseSample:
    """The squared H2 norm."""
    nominal = system.nominal()
    if nominal.lacks_h2():
        return WorstCaseSample(np.inf, 0 * delta, delta)
    square, X = h2_square(system)
    return WorstCaseSample(0.0 if nominal.is_silent() else square, h2_gradient(system, X), delta)


def hinf_harm(system: System, delta: Array) -> WorstCaseSample:
    """The squared H-infinity norm."""
    nominal, z, d = system.nominal().continuous, system.z, system.d
    if nominal.is_silent():
        return WorstCaseSample(0.0, 0 * delta, delta, 0.0)
    peak = Peak(nominal)
    value, (_, B, C, D) = peak.at(NO_MULTIPLIERS), system.continuous.matrices
    N = Resolvent(nominal.form).transfer(C, B, D)(peak.summits[:1])[0]
    U, _, V = np.linalg.svd(N[:z, :d], full_matrices=False)
    gradient = np.outer(U[:, 0].conj() @ N[:z, d:], N[z:, :d] @ V[0].conj()).real
    return WorstCaseSample(value**2, 2 * value * gradient, delta, float(peak.summits[0]))


MEASURES = {"h2": h2_harm, "hinf": hinf_harm}
