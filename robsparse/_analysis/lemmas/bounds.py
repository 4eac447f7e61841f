"""The least bounds of Lemmas 2 and 3, in O(n^3) and without an SDP."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.descent import Value, minimise
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property, once
from ..._numerics.systems.equations import Squared, factored, lyapunov, riccati, schur
from ..norms.level_sets import REACH, Peak
from ..norms.nominal import NO_MULTIPLIERS, hinf
from .witness import LARGE, Inequality, Proof

_GAPS = np.array([2e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10])  # between a peak and its proof
_LARGE_GAP = 5e-5  # the same on a large system, where a smaller one takes more doublings
_MISSED = 1e-3  # how far a peak between the samples may rise before level sets look for it
_MANY_BLOCKS = 12  # beyond which, as on a large system, the tuning stops sooner
_SLIDES, _STEP_OFF = 8, 0.01  # how often, and how far, Lemma 2's log-multipliers leave the edge
_LEEWAY = 1e-6  # added to a bound that needs a basis
_OWN_STATE = 1.01  # how much looser a bound may be for the sake of a witness in the user's state


class Stability:
    """The small-gain test of a nominally stable system, with the best scaling of its blocks."""

    def __init__(self, system: System) -> None:
        self._system = system = system.separated
        self.ratios, self.load = np.zeros(system.channels.count), 0.0
        if system.channels.count:
            self.ratios, self.load = Peak(system, stability=True).least(self.ratios)

    def margin(self) -> float:
        """The largest factor on the radii for which a witness proves stability."""
        system = self._system
        loop = system.part(slice(system.z, None), slice(system.d, None), self.ratios)
        if loop.is_silent():
            return np.inf if Inequality(loop, NO_MULTIPLIERS).solve() else 0.0
        proof = _prove_peak(loop, NO_MULTIPLIERS, self.load)
        return 1 / proof.bound if proof else 0.0

    @cached_property
    def multipliers(self) -> Array | None:
        """Log-multipliers at which both lemmas hold for some bound; None if there are none.

        Both need ``||E G [B, D]|| < 1``. Raising all multipliers together shrinks B's part.
        """
        system = self._system
        if self.load >= 1:
            return None
        if not system.channels.count:
            return self.ratios
        exposure = hinf(system.part(slice(system.z, None), slice(system.d), self.ratios))
        return self.ratios + np.log(2 * (exposure or 1.0) ** 2 / (1 - self.load**2))


def least_h2(system: System, start: Array) -> Proof | None:
    """Lemma 2's least bound, from log-multipliers at which it holds. H2 must be finite."""
    given, system = system, system.separated
    theta, square = _tuned_h2(system, start) if len(start) else (start, np.inf)
    best = _retreating(
        lambda inner: Inequality(system, np.exp(inner)).solve(), theta, start, square**0.5
    )
    if system is not given:
        own = Inequality(given, best.multipliers if best else np.exp(start)).solve()
        best = own if own and not (best and own.bound > _OWN_STATE * best.bound) else best
    if best and given.is_silent():
        return replace(best, bound=0.0)
    return best and replace(best, bound=best.bound * _leeway(best.system))


def _leeway(system: System) -> float:
    """A factor on a bound. A loop that needs a basis changes if the user closes it in doubles."""
    return 1.0 if system.basis is None else 1 + _LEEWAY


def _tuned_h2(system: System, start: Array) -> tuple[Array, float]:
    """The best log-multipliers for Lemma 2, and the squared bound that they promise."""
    latest, z, d = None, system.z, system.d
    direct = system.matrices.D[:z, :d]
    factor = factored if isinstance(factored(system.A, system.step), Squared) else schur
    floor = system.step and np.vdot(direct, direct) / system.step

    def function(theta: Array) -> Value | None:
        nonlocal latest
        A, B, outputs, D = system.matrices.weighted(*system.weights(theta))
        C, E, F = outputs[:z], outputs[z:], D[z:]
        fed = (B @ F.T, F @ F.T) if F.any() else None
        if (
            solution := riccati(A, B @ B.T, E, latest, step=system.step, direct=fed, factor=factor)
        ) is None:
            return None
        X, form, G = solution
        latest = X

        @once
        def gradient() -> Array:
            L, W = lyapunov(form.transposed, C.T @ C), B[:, d:]
            entering, read = system.channels.totals((L @ W * W).sum(0), (L @ G * G).sum(0))
            return entering - read

        return Value(max(float(np.sum(C @ X * C)), 0) + floor, gradient)

    theta, box = start, (start - REACH, start + REACH)
    if (value := function(start)) is None:
        return start, np.inf
    tol = 1e-5 if len(system.A) >= LARGE or len(start) > _MANY_BLOCKS else 1e-8
    theta, value = minimise(function, theta, value, steps=200, tol=tol, box=box)
    # A descent cannot slide along the edge of the feasible set, so step off it and try again.
    for _ in range(_SLIDES if len(start) > 1 else 0):
        if abs(value.gradient()).max() <= 1e-3 * value.f:
            break
        lowered = np.eye(len(start))[np.argsort(-value.gradient())[:3]]
        probes = np.clip(theta + _STEP_OFF - np.vstack([lowered, lowered / 5]), *box)
        tried = [(found.f, k, x, found) for k, x in enumerate(probes) if (found := function(x))]
        if not tried or min(tried)[0] >= value.f * (1 - 1e-4):
            break
        theta, value = minimise(function, *min(tried)[2:], steps=200, tol=tol, box=box)
    return theta, value.f


def least_hinf(system: System, start: Array) -> tuple[Proof | None, float]:
    """Lemma 3's least bound, and the peak that it is just above."""
    if system.is_silent():
        proof = Inequality(system, np.exp(start)).solve()
        proof = proof or Inequality(system.separated, np.exp(start)).solve()
        return proof and replace(proof, bound=0.0), 0.0
    best, peak = _least_hinf(system.separated, start)
    if best is None and system.separated is not system:
        return _least_hinf(system, start)[0], peak
    if best and best.system is not system:
        for level in best.bound * (1 + _GAPS[1 + _GAPS < _OWN_STATE]):
            if own := Inequality(system, best.multipliers, level).solve():
                return own, peak
    return best, peak


def _least_hinf(system: System, start: Array) -> tuple[Proof | None, float]:
    is_large = len(system.A) >= LARGE

    @cache
    def witnessed(level: float, theta: tuple[float, ...] = ()) -> Proof | None:
        gap = _LARGE_GAP * max(len(system.A) / 400, 1) if is_large else _GAPS[0]
        return Inequality(system, np.exp(theta), level * (1 + gap) * _leeway(system)).solve(
            quick=True
        )

    if is_large and not len(start):  # the samples' memory is free again before the witness needs it
        least = Peak(system, sparing=True).at(start, confirm=bool)
        if 0 < least < np.inf and (proof := witnessed(least)):
            return proof, least
    peak = Peak(system)
    if not len(start):
        least = peak.at(start, confirm=witnessed)
        return (least and witnessed(least)) or _prove_peak(system, start, least), least
    if is_large:  # the level sets of a large system cost more than its witness
        theta, least = peak.least(start, sampled=True)
        for level in (least, least * (1 + _MISSED)) if least < np.inf else ():
            if proof := witnessed(level, tuple(theta)):
                return proof, least
    theta, least = peak.least(start)

    def prove(inner: Array) -> Proof | None:
        return _prove_peak(system, inner, least if (inner == theta).all() else peak.at(inner))

    return _retreating(prove, theta, start, least), least


def _retreating(
    prove: Callable[[Array], Proof | None], theta: Array, start: Array, least: float
) -> Proof | None:
    """The best proof on the way back from the best multipliers, which promise `least`.

    They may lie at the very edge of the feasible set, where no strict witness fits.
    """
    best = None
    for retreat in (0, 1e-6, 1e-4, 1e-2, 0.1, 1) if len(start) else (0,):
        if best and best.bound <= least * (1 + max(retreat, 1e-4)):
            break
        proof = prove(theta + retreat * (start - theta))
        if proof and (best is None or proof.bound < best.bound):
            best = proof
    return best


def _prove_peak(system: System, theta: Array, peak: float) -> Proof | None:
    """A proof at the lowest level above the peak at which round-off leaves room for one."""
    if not np.isfinite(peak):
        return None
    levels = peak * (1 + _GAPS) * _leeway(system)
    # A peak that is zero but for round-off gives no scale; the system's own is of order one.
    floors = np.geomspace(1e-12, 1, 7)
    for level in (*levels[levels > 1e-30], *floors[floors > levels[-1]]):
        if proof := Inequality(system, np.exp(theta), float(level)).solve():
            return proof
    return None
