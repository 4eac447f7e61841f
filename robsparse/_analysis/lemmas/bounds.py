"""The least bounds of Lemmas 2 and 3, in O(n^3) and without an SDP.

Each is sought on the `separated` system, whose states suit double precision. A witness for the
user's own state is preferred if it is nearly as good.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..norms.level_sets import LoopPeak, Peak, SampledPeak, Sampling
from ..norms.nominal import NO_MULTIPLIERS, hinf
from .candidates import is_large
from .multipliers import retreats, tuned_h2, tuned_peak
from .witness import Inequality, Proof


@dataclass(frozen=True)
class _Gaps:
    """How far a proved bound may lie above the least one, as a share of it."""

    ladder: tuple[float, ...] = (2e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10)  # tried in turn
    large: float = 5e-5  # on a large system; beyond 400 states, in proportion to them
    close: float = 1e-3  # at which other multipliers are no longer tried
    own_state: float = 0.01  # for the sake of a witness in the user's state
    basis: float = 1e-6  # always, for a loop that needs a basis


_GAPS = _Gaps()


class Stability:
    """The small-gain test of a nominally stable system, with the best scaling of its blocks.

    Attributes
    ----------
    ratios : ndarray
        That scaling, as log-multipliers. A constant may be added to them all.
    load : float
        The scaled H-infinity norm from w to v. It is an estimate; `margin` is proved.
    """

    def __init__(self, system: System) -> None:
        self._system = system.separated
        self.ratios, self.load = np.zeros(system.channels.count), 0.0
        if system.channels.count:
            loop = LoopPeak(self._system.feedback_path())
            self.ratios, self.load = tuned_peak(loop, self.ratios)

    def margin(self) -> float:
        """The largest factor on the radii for which a witness proves stability."""
        system = self._system
        loop = system.part(slice(system.z, None), slice(system.d, None), self.ratios)
        if loop.is_silent():
            return np.inf if Inequality(loop, NO_MULTIPLIERS).solve() else 0.0
        proof = _proof_above(loop, NO_MULTIPLIERS, self.load)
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
        d_to_v = hinf(system.part(slice(system.z, None), slice(system.d), self.ratios))
        return self.ratios + np.log(2 * (d_to_v or 1.0) ** 2 / (1 - self.load**2))


def least_h2(system: System, start: Array) -> Proof | None:
    """Lemma 2's least bound, from log-multipliers at which it holds. H2 must be finite."""
    separated = system.separated
    theta, promised = tuned_h2(separated, start)
    best = _best_retreat(lambda x: Inequality(separated, np.exp(x)).solve(), theta, start, promised)
    if separated is not system:
        own = Inequality(system, best.multipliers if best else np.exp(start)).solve()
        if own and (best is None or own.bound <= best.bound * (1 + _GAPS.own_state)):
            best = own
    if best is None:
        return None
    return replace(best, bound=0.0 if system.is_silent() else best.bound * _leeway(best.system))


def least_hinf(system: System, start: Array) -> tuple[Proof | None, float]:
    """Lemma 3's least bound, and the peak that it is just above."""
    if system.is_silent():
        proof = Inequality(system, np.exp(start)).solve()
        proof = proof or Inequality(system.separated, np.exp(start)).solve()
        return proof and replace(proof, bound=0.0), 0.0
    best, peak = _least_hinf(system.separated, start)
    if system.separated is system:
        return best, peak
    if best is None:
        return _least_hinf(system, start)[0], peak
    levels = [best.bound * (1 + gap) for gap in _GAPS.ladder if gap < _GAPS.own_state]
    return _first_proof(system, best.multipliers, levels) or best, peak


def _least_hinf(system: System, start: Array) -> tuple[Proof | None, float]:
    """The same, in the system's present coordinates."""
    if is_large(system):
        proof, least = _without_level_sets(system, start)
        if proof:
            return proof, least
    peak = Peak(system)
    theta, least = tuned_peak(peak, start)

    def prove(inner: Array) -> Proof | None:
        return _proof_above(system, inner, least if inner is theta else peak.at(inner))

    return _best_retreat(prove, theta, start, least), least


def _without_level_sets(system: System, start: Array) -> tuple[Proof | None, float]:
    """A large system's level sets cost more than a witness, which shows that no peak was missed."""
    gap = _GAPS.large * max(len(system.A) / 400, 1)
    if len(start):
        grids, gaps = [16], [gap, gap + _GAPS.close]
    else:  # the peak is then reported as the norm, so the witness must be close to it
        grids, gaps = [8, 16], [gap]
    for points in grids:
        theta, peak = tuned_peak(SampledPeak(system, Sampling(points, climbed=6)), start)
        if 0 < peak < np.inf:
            levels = [peak * (1 + each) * _leeway(system) for each in gaps]
            proof = _first_proof(system, np.exp(theta), levels)
            if proof:
                return proof, peak
    return None, np.inf


def _best_retreat(
    prove: Callable[[Array], Proof | None], theta: Array, start: Array, promised: float
) -> Proof | None:
    """The best proof on the way back from theta, where no strict witness may fit."""
    best = None
    for inner in retreats(theta, start):
        proof = prove(inner)
        if proof and best and proof.bound >= best.bound:
            break
        best = proof or best
        if best and best.bound <= promised * (1 + _GAPS.close):
            break
    return best


def _proof_above(system: System, theta: Array, peak: float) -> Proof | None:
    """A proof at the lowest level above the peak at which round-off leaves room for one."""
    if not np.isfinite(peak):
        return None
    levels = peak * (1 + np.array(_GAPS.ladder)) * _leeway(system)
    # A peak that is zero but for round-off gives no scale; the system's own is of order one.
    floors = np.geomspace(1e-12, 1, 7)
    tried = [*levels[levels > 1e-30], *floors[floors > levels[-1]]]
    return _first_proof(system, np.exp(theta), tried)


def _first_proof(system: System, multipliers: Array, levels: list[float]) -> Proof | None:
    """Lemma 3's, at the first of these levels that has one."""
    proofs = (Inequality(system, multipliers, float(level)).solve() for level in levels)
    return next(filter(None, proofs), None)


def _leeway(system: System) -> float:
    """A factor on a bound. A loop that needs a basis changes if the user closes it in doubles."""
    return 1.0 if system.basis is None else 1 + _GAPS.basis
