"""The stability margin for constant parameters, from both sides."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.perturbations import Deltas, delayed, frozen, perturbed
from ..._models.scaled.scaled_system import System
from ..._numerics.bisection import Bisection
from ..._numerics.forms.fractional import Remainder
from ..._numerics.matrices.balls import block, rounded
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_domain import abscissa
from ..cells.bands import Bands
from ..cells.response import Unproved
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..lemmas.bounds import Stability
from ..worst.adversary import Adversary
from ..worst.measures import beside_singularities, instability, mode_corners
from ..worst.search import Unstable

_FARTHEST = 2.0**12  # the factor on the ranges beyond which nothing is sought
_STARTS, _ASCENTS = 8, 2
_RAY_POINTS = 12  # at which a ray is tried before it is bisected
_RAY_BISECTIONS = 600  # enough for any double
# Shares of the work, for a proof within the tolerance and for each retreat from it.
_BOLD, _RETREAT = 0.4, 0.1
_ATTEMPTS = 8
_ROUGH = 0.5  # a margin that is a by-product retreats no more finely than this
_OUTWARD = np.geomspace(1e-6, 1e-2, 5)  # steps beyond where stability is lost
_INWARD = 1e-5, 1e-3  # limits on the step inside an unstable point; less is undone by `_retrace`


def lemma_margin(system: System, lateness: float = 1.0) -> float:
    """What the small-gain test proves. A remainder's bound holds only within the ranges."""
    if system.channels.are_norm_bounded:
        margin = Stability(system).margin()
    else:
        rates = _by_rates(system, lateness)
        margin = Stability(rates).margin() if rates else 0.0
        if not margin > 1:
            return 0.0
        if system.channels.are_all_delays:
            margin = np.inf
    is_sampled = any(isinstance(source, Remainder) for source in system.channels.acting)
    return min(margin, 1.0 if is_sampled else system.channels.reach)


def _by_rates(system: System, lateness: float) -> System | None:
    """With all delays as one block: each moves its signal by at most its length times the rate."""
    channels, (A, B, C, D) = system.channels, system.feedback_path().balls
    first = channels.count - len(channels.delays)
    own = int((channels.of_row < first).sum())
    others_are_bounded = all(kind.is_norm_bounded for kind in channels.kinds[:first])
    if D.size[own:].any() or lateness == np.inf or not others_are_bounded:
        return None
    late = C[own:] * rounded(lateness * channels.delays[channels.of_row[own:] - first, None])
    matrices = Matrices(A, B, block([[C[:own]], [late @ A]]), block([[D[:own]], [late @ B]]))
    columns, rows = (np.minimum(of, first) for of in (channels.of_column, channels.of_row))
    kept = channels.index[: first + 1], channels.unit[: first + 1], channels.sources
    return System.of(matrices, Channels(columns, rows, *kept), system.step)


def fixed_multipliers(system: System, deltas: Deltas) -> Array:
    """For the blocks that may vary. Only their ratios matter."""
    count = int((~deltas.channels.constant).sum())
    if count < 2:
        return np.ones(count)
    systems = (frozen(system, delta) for delta in deltas.starts(_STARTS, 0))
    tests = [Stability(system) for system in systems if system.is_stable]
    return np.exp(max(tests, key=lambda test: test.load).ratios)


class Margin:
    """Stability is proved for `lower` times the ranges; `delta`, at `upper` times, destroys it."""

    def __init__(self, system: System, work: Work) -> None:
        self._system, self._late, self._work = system, delayed(system), work
        self.lower, self.upper = lemma_margin(system), np.inf
        self.delta: Array | None = None
        self.witness: CellWitness | None = None

    def narrow(self, share: float = 1.0) -> None:
        """Bring the ends together, with a share of the work."""
        with self._work.keeping_progress():
            if not self._system.channels.are_all_delays:
                self._bisect(share)

    def secure(self) -> None:
        """Prove stability over the ranges themselves, or find that it fails."""
        if self.lower < 1:
            self._attack(1.0)
        if self.lower < 1 < self.upper and self._system.channels.any_constant:
            self._proves(1.0, 1.0, vital=True)

    def _bisect(self, share: float) -> None:
        work = self._work
        scale = max(self.lower, 0.5)
        while self.upper == np.inf and scale < _FARTHEST:
            scale = min(4 * scale, _FARTHEST)
            self._attack(scale)
        if not work.effort:
            return
        bisection = Bisection(self.lower, min(_FARTHEST, self._system.channels.reach))
        bisection.expect(self.upper, work.aim)
        part = _BOLD
        for scale in bisection.trials(_ATTEMPTS, work.tol):
            before = self.upper
            if share < 1 and bisection.upper < before and bisection.is_within(_ROUGH):
                break
            passed = self._proves(scale, share * part)
            if self.upper < before:  # the cells have led to a nearer instability
                bisection.expect(self.upper, work.aim)
                part = _BOLD
            else:
                bisection.record(scale, passed)
                part = _RETREAT

    def _attack(self, scale: float, starts: list[Array] | None = None) -> None:
        """Look for instability within `scale`, and then just inside whatever is found."""
        while scale > self.lower:
            deltas = Deltas(self._system.channels, scale)
            if starts is None:
                starts = deltas.starts(_STARTS, 0) + mode_corners(self._late, deltas)
            starts = beside_singularities(self._late, deltas, starts) + starts
            try:
                Adversary(self._late, deltas, instability).search(starts, _ASCENTS)
                return
            except Unstable as found:
                nearest = self._retrace(found.args[0])
            scale = self.upper / (1 + np.clip(self._work.tol / 10, *_INWARD))
            deltas = Deltas(self._system.channels, scale)
            starts = [deltas.nearest(nearest), deltas.nearest(1e3 * nearest)]
            starts += deltas.starts(_STARTS, 0) + mode_corners(self._late, deltas)

    def _retrace(self, delta: Array) -> Array:
        """Find where the ray to an unstable point first loses stability; return the nearest yet."""
        deltas = Deltas(self._system.channels, np.inf)

        def is_unstable(share: float) -> bool:
            try:
                return not perturbed(self._late, deltas.times(share, delta)).is_stable
            except np.linalg.LinAlgError:
                return True

        def has_crossed(share: float) -> bool:
            try:
                changed = perturbed(self._late, deltas.times(share, delta))
                return abscissa(changed.A, changed.step) > 0
            except np.linalg.LinAlgError:
                return True

        shares = np.linspace(0, 1, _RAY_POINTS + 1)
        k = next((k for k in range(1, _RAY_POINTS) if is_unstable(shares[k])), _RAY_POINTS)
        bisection = Bisection(shares[k - 1], shares[k])
        for share in bisection.trials(_RAY_BISECTIONS, 1e-7):
            bisection.record(share, not is_unstable(share))
        high = bisection.upper
        # A little further out, so that the user's own check of the poles agrees. Beside a very
        # fast pole, a slow one counts as unstable somewhat before it is.
        further = high * (1 + _OUTWARD)
        crossed = next((x for x in further if has_crossed(x)), None)
        high = crossed or (further[0] if is_unstable(further[0]) else high)
        found = deltas.times(high, delta)
        size = deltas.size(found)
        if size < self.upper:
            self.upper, self.delta = float(size), found
        return found if self.delta is None else self.delta

    def _proves(self, scale: float, share: float, *, vital: bool = False) -> bool:
        system, work = self._system, self._work
        deltas = Deltas(system.channels, scale)
        adversary = Adversary(self._late, deltas, instability)

        def suspects(reals: Array, promised: Array) -> None:
            for row in reals[promised == np.inf][:_ASCENTS]:
                adversary.ascended(adversary.at(deltas.with_reals(row, adversary.best.delta)))

        try:
            with suppress(Unproved):
                bands = Bands(system, "stability", fixed_multipliers(self._late, deltas), scale)
                work.allow(system.channels.axes, share)
                if not vital and not work.affords(bands.first_cost):
                    return False
                bands.refine(work, lambda: 0.0, suspects, must_prove=vital)
                if bands.tree.bound() < np.inf:
                    self.witness = bands.witness()
                    channels = system.channels
                    self.lower = channels.reach if channels.are_all_delays else float(scale)
                    return True
        except Unstable as found:
            self._attack(scale, [found.args[0]])
        return False
