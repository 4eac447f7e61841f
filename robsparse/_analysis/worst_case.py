"""Searching for the perturbation that does the most harm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import control as ct
import numpy as np

from .._models.perturbations import Deltas, perturbed
from .._models.plant import make_plant
from .._models.scaled_system import System
from .._models.uncertainty import Uncertainties, Uncertainty
from .._numerics.arrays import Array, as_count
from .._numerics.copies import copied
from .._numerics.equations import lyapunov
from .._numerics.frequency import Resolvent, modal_form
from .._numerics.runtime import numerics
from .._numerics.scaling import abscissa, is_stable
from .._numerics.tables import Table, Tabular, percent
from .certify import relative
from .lemma_bounds import Stability
from .level_sets import Peak
from .scaled_loop import scaled_loop

Harm = Callable[[System], tuple[float, Array]]  # of a perturbed system, with its gradient in Delta


@copied("delta_h2", "delta_hinf")
@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Tabular):
    """The worst perturbations found. The true worst case lies between these and the bounds.

    Attributes
    ----------
    r2, rinf : float
        The relative deviations that they attain; ``inf`` if the loop can be destabilised.
    delta_h2, delta_hinf : ndarray or tuple of ndarray
        Delta for one `Uncertainty`, or one Delta for each of a sequence. If `stable` is False,
        both are a perturbation that destabilises the loop.
    stable : bool
        No destabilising perturbation was found. Only `certify` proves that there is none.
    """

    r2: float
    rinf: float
    delta_h2: Any
    delta_hinf: Any
    stable: bool

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. The Deltas of a sequence are ``delta_h2_0``, ``delta_h2_1`` and so on."""
        data = {name: np.array(getattr(self, name)) for name in ("r2", "rinf", "stable")}
        for name, delta in (("delta_h2", self.delta_h2), ("delta_hinf", self.delta_hinf)):
            if isinstance(delta, tuple):
                data |= {f"{name}_{i}": part.copy() for i, part in enumerate(delta)}
            else:
                data[name] = delta.copy()
        return data

    def _table(self) -> Table:
        def words(delta: Any) -> str:
            parts = delta if isinstance(delta, tuple) else [delta]
            return ", ".join(
                f"{d.item():.4g}" if d.size == 1 else f"norm {np.linalg.norm(d, 2):.4g}"
                for d in parts
            )

        rows = [
            ("deviation", "attained", "at Delta"),
            ("H2", percent(self.r2), words(self.delta_h2)),
            ("H-infinity", percent(self.rinf), words(self.delta_hinf)),
        ]
        return Table(f"WorstCase: {'no instability found' if self.stable else 'UNSTABLE'}", rows)


def worst_case(
    sys: ct.StateSpace,
    K: Any,
    K_ref: Any,
    unc: Uncertainties,
    *,
    seed: int = 0,
    starts: int = 16,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
) -> WorstCase:
    """Search for the admissible constant Delta under which a gain strays furthest.

    Parameters
    ----------
    sys, K, K_ref, unc, sign, feedback, controls, measurements
        As in `certify`.
    seed : int
        Seeds the starting points.
    starts : int
        How many random perturbations to try. Gradient ascent runs from the worst quarter.

    Returns
    -------
    WorstCase
        Lower bounds on the worst deviations, where `certify` gives upper ones.

    Examples
    --------
    >>> worst = rs.worst_case(ct.ss(-1, 1, 1, 0), 0.5, 1.0, rs.Uncertainty(1, 1, rho=0.3))
    >>> worst.stable, round(worst.rinf, 3), worst.delta_hinf.tolist()
    (True, 0.667, [[0.3]])
    """
    seed, starts = as_count(seed, "seed"), as_count(starts, "starts", positive=True)
    with numerics():
        plant = make_plant(sys, K_ref, unc, sign, feedback, controls, measurements)
        K, loop = plant.gain(K), scaled_loop(plant)
        deltas = Deltas(loop.channels, plant.blocks)
        candidates = [np.zeros(deltas.shape), *deltas.samples(starts, seed)]
        candidates = list({delta.tobytes(): delta for delta in candidates}.values())
        closed, (system, units) = loop.closed(K), loop.deviation(K)

        def shown(delta: Array) -> Any:
            parts = deltas.for_user(delta)
            return parts[0] if isinstance(unc, Uncertainty) else tuple(parts)

        try:
            if not is_stable(closed.A) or Stability(closed).load >= 1:
                _maximise(_abscissa, closed, deltas, candidates, starts)
            system = system.conditioned
            square, delta_h2 = _maximise(_h2_square, system, deltas, candidates, starts // 4 + 1)
            candidates.append(delta_h2)
            peak, delta_hinf = _maximise(_hinf, system, deltas, candidates, starts // 4 + 1)
        except _Unstable as found:
            return WorstCase(np.inf, np.inf, shown(found.args[0]), shown(found.args[0]), False)
        r2 = relative(square**0.5 * units.share, loop.reference_h2)
        rinf = relative(peak * units.share, loop.reference_hinf)
        return WorstCase(r2, rinf, shown(delta_h2), shown(delta_hinf), True)


_Found = tuple[float, Array, Array]  # the harm, its gradient, and Delta


class _Unstable(Exception):
    """Carries a destabilising perturbation out of the search."""


def _maximise(
    harm: Harm, system: System, deltas: Deltas, candidates: list[Array], ascents: int
) -> tuple[float, Array]:
    """Projected gradient ascent from the most harmful candidates."""

    def at(delta: Array) -> _Found:
        changed = perturbed(system, delta)
        if not is_stable(changed.A):
            raise _Unstable(delta)
        return *harm(changed), delta

    def ascended(found: _Found) -> _Found:
        step = 1.0
        for _ in range(60):
            value, gradient, delta = found
            moved = deltas.nearest(delta + step * deltas.direction(gradient))
            if np.linalg.norm(moved - delta) < 1e-4:
                break
            trial = at(moved)
            if (gain := trial[0] - value) <= 0:
                step /= 4
                continue
            found, step = trial, min(2 * step, 100)
            if gain < 1e-7 * abs(value):
                break
        return found

    by_harm = itemgetter(0)
    tried = sorted(map(at, candidates), key=by_harm, reverse=True)
    best = max(map(ascended, tried[:ascents]), key=by_harm)
    # The harm is often convex in a block, with a local maximum at each end of its range.
    for _ in range(system.channels.count):
        flipped = max(map(at, deltas.flips(best[2])), key=by_harm)
        if flipped[0] <= best[0]:
            break
        best = ascended(flipped)
    return best[0], best[2]


def _abscissa(system: System) -> tuple[float, Array]:
    if (modes := modal_form(system.A, np.inf)) is None:
        return abscissa(system.A), 0 * system.D.T @ system.E.T
    poles, V, W = modes
    k = poles.real.argmax()
    return float(poles[k].real), np.outer(W[k] @ system.D, system.E @ V[:, k]).real


def _h2_square(system: System) -> tuple[float, Array]:
    form, C = system.form, system.C
    X, L = lyapunov(form, system.B @ system.B.T), lyapunov(form.transposed, C.T @ C)
    square = 0.0 if system.nominal().is_silent() else max(float(np.sum(C @ X * C)), 0.0)
    return square, 2 * system.D.T @ L @ X @ system.E.T


def _hinf(system: System) -> tuple[float, Array]:
    nominal = system.nominal()
    if nominal.is_silent():
        return 0.0, 0 * system.D.T @ system.E.T
    peak = Peak(nominal)
    value, (z, d) = peak.at(np.zeros(0)), (len(system.C), system.B.shape[1])
    inputs, outputs = np.hstack([system.B, system.D]), np.vstack([system.C, system.E])
    N = Resolvent(nominal.form).transfer(outputs, inputs)(peak.summits[:1])[0]
    U, _, V = np.linalg.svd(N[:z, :d], full_matrices=False)
    return value, np.outer(U[:, 0].conj() @ N[:z, d:], N[z:, :d] @ V[0].conj()).real
