"""The least bounds of Lemmas 2 and 3, in O(n^3) and without an SDP."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from .._models.scaled_system import System, certain_system
from .._numerics.arrays import Array
from .._numerics.descent import Value, minimise
from .._numerics.equations import lyapunov, riccati
from .level_sets import REACH, Peak
from .witness import Inequality, Proof

_NO_MULTIPLIERS = np.zeros(0)
_GAPS = np.array([2e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10])  # between a peak and its proof


def h2(system: System) -> float:
    """The nominal H2 norm of a stable system."""
    if system.is_silent():
        return 0.0
    X = lyapunov(system.form, system.B @ system.B.T)
    return float(np.sqrt(max(np.sum(system.C @ X * system.C), 0)))


def hinf(system: System) -> float:
    """The nominal H-infinity norm of a stable system."""
    return 0.0 if system.is_silent() else Peak(system.nominal()).at(_NO_MULTIPLIERS)


class Stability:
    """The small-gain test of a nominally stable system, with the best scaling of its blocks."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._theta, self.load = np.zeros(system.channels.count), 0.0
        if system.channels.count:
            self._theta, self.load = Peak(system, stability=True).least(self._theta)

    def margin(self) -> float:
        """The largest factor on the radii for which a witness proves stability."""
        system = self._system
        D, E = system.weighted(self._theta)
        loop = replace(certain_system(system.A, D, E), sizes=system.sizes)
        if loop.is_silent():
            return np.inf if Inequality(loop, _NO_MULTIPLIERS).solve() else 0.0
        proof = _prove_peak(loop, _NO_MULTIPLIERS, self.load)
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
            return self._theta
        exposure = hinf(certain_system(system.A, system.B, system.weighted(self._theta)[1]))
        return self._theta + np.log(2 * (exposure or 1.0) ** 2 / (1 - self.load**2))


def least_h2(system: System, start: Array) -> Proof | None:
    """Lemma 2's least bound, from log-multipliers at which it holds."""
    A, B, C = system.A, system.B, system.C
    latest = None

    def function(theta: Array) -> Value | None:
        nonlocal latest
        D, E = system.weighted(theta)
        if (solution := riccati(A, B @ B.T + D @ D.T, E, latest)) is None:
            return None
        X, form = solution
        latest = X

        def gradient() -> Array:
            L, G = lyapunov(form.transposed, C.T @ C), X @ E.T
            entering, read = system.channels.totals((L @ D * D).sum(0), (L @ G * G).sum(0))
            return entering - read

        return Value(float(np.sum(C @ X * C)), gradient)

    theta, least = start, np.inf
    if len(start) and (value := function(start)) is not None:
        box = start - REACH, start + REACH
        theta, value = minimise(function, start, value, steps=200, tol=1e-8, box=box)
        least = max(value.f, 0) ** 0.5
    best = _retreating(lambda inner: Inequality(system, inner).solve(), theta, start, least)
    return replace(best, bound=0.0) if best and system.is_silent() else best


def least_hinf(system: System, start: Array) -> tuple[Proof | None, float]:
    """Lemma 3's least bound, and the peak that it is just above."""
    if system.is_silent():
        proof = Inequality(system, start).solve()
        return proof and replace(proof, bound=0.0), 0.0
    peak = Peak(system)
    if not len(start):

        @cache
        def witnessed(level: float) -> Proof | None:
            return Inequality(system, start, level * (1 + _GAPS[0])).solve(quick=True)

        least = peak.at(start, confirm=witnessed)
        return (least and witnessed(least)) or _prove_peak(system, start, least), least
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
    levels = peak * (1 + _GAPS)
    # A peak that is zero but for round-off gives no scale; the system's own is of order one.
    floors = np.geomspace(1e-12, 1, 7)
    for level in (*levels[levels > 1e-30], *floors[floors > levels[-1]]):
        if proof := Inequality(system, theta, float(level)).solve():
            return proof
    return None
