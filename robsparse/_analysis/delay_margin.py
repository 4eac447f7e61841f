"""How late a gain's links may be before its loop is unstable."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._models.gain_set import groups_for
from .._models.links import as_flags, link_name, make_links
from .._models.perturbations import Deltas
from .._models.plant import Plant, Wiring, make_plant
from .._models.scaled_system import System
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import Array
from .._numerics.runtime import numerics, progress_bar
from .adversary import Unstable
from .attained import refute_stability
from .bracket import Bracket, concluded
from .cells.bands import Bands
from .cells.response import Unproved
from .cells.tree import CellWitness
from .cells.work import Work
from .critical_delays import Critical, least_critical
from .margins import fixed_multipliers, lemma_margin
from .robustness import in_rad_per_s
from .scaled_loop import Loop, scaled_loop

_STARTS = 8
_ATTEMPTS = 10
_SHARE = 0.25  # of the work, for each attempt; less fails where it could succeed
_RETREAT = 2  # divides the delay while nothing is proved


def delay_margin(
    sys: Any,
    K: Any,
    unc: Uncertainties = None,
    *,
    links: Any = None,
    common: bool = False,
    groups: Any = None,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
    tol: float = 0.02,
    effort: float = 1.0,
    progress: bool | None = None,
) -> Bracket:
    """The longest constant delays that a loop bears, each link with its own.

    Parameters
    ----------
    sys, K, unc, sign, feedback, controls, measurements, integral_action
        As in `certify`. K must stabilise the nominal plant.
    links : array_like of bool, str or sequence of str, optional
        The entries that are late, as a mask or by their names in ``design.links``. By default all.
    common : bool
        They all have one and the same delay.
    groups : optional
        As in `sparsify`: entries that are late together. For a controller with states the
        default is "sensors".
    tol, effort, progress
        As in `robstab`.

    Returns
    -------
    Bracket
        In the unit of time, or in samples. The loop is proved stable for all delays up to `lower`,
        over all the uncertainty. The delays in `parameters`, at most `upper`, destabilise it.

    Examples
    --------
    >>> margin = rs.delay_margin(ct.ss(0, 1, 1, 0), 2)
    >>> margin.lower < np.pi / 4 <= margin.upper, margin.converged
    (True, True)
    """
    with numerics(), progress_bar(progress, "delay_margin", "cell") as bar:
        work = Work(tol, effort, bar)
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        plant = make_plant(sys, K, unc, wiring, name="K")
        loop = scaled_loop(plant := _with_late_links(plant, links, common, groups))
        deltas = Deltas(loop.channels)
        try:
            refute_stability(loop.closed(plant.K_ref), _STARTS, 0)
        except Unstable as error:
            named, message = deltas.by_name(error.args[0]), "unstable there without any delay"
            return Bracket(0.0, 0.0, named, np.nan, True, message=message, _quantity="delay")
        critical = least_critical(loop, deltas.starts(_STARTS, 0))
        lower, witness = _proved(loop, critical, work)
    found = Bracket(lower, critical.delay, {}, np.nan, True, witness=witness)
    if critical.delay < np.inf:
        routes = plant.links.late_entries(plant.K_ref)  # type: ignore[union-attr]
        names = ["delay"] if common else [link_name(entries, plant.signals) for entries in routes]
        late = sorted(zip(names, critical.delays.tolist(), strict=True), key=lambda pair: -pair[1])
        frequency = in_rad_per_s(critical.frequency, loop.units, plant.dt)
        parameters = dict(late) | deltas.by_name(critical.delta)
        found = replace(found, parameters=parameters, frequency=frequency)
    found = replace(found, _quantity="delay", _model=plant)
    return found if plant.sampled and found.upper == lower + 1 else concluded(found, work)


def _with_late_links(plant: Plant, links: Any, common: bool, groups: Any) -> Plant:
    """The plant with a delay of up to one unit on the chosen links."""
    gains = groups_for(plant, "sensors" if groups is None and plant.order else groups)
    labels = gains.labels
    chosen = make_links(labels, plant.order, False, 1, False).delay > 0
    if links is not None:
        chosen = _chosen(plant, links)
    if not (chosen & (plant.K_ref != 0)).any():
        raise ValueError("links marks no entry that K uses; mark at least one, or pass None")
    labels = np.zeros_like(labels) if common else labels
    late = make_links(labels, 0, False, 1.0 * chosen, False, None if common else gains.second)
    return replace(plant, links=replace(late, delay=1.0 * chosen))


def _chosen(plant: Plant, links: Any) -> Array:
    listed = np.ravel(np.array(links, object)).tolist()
    if not (listed and all(isinstance(item, str) for item in listed)):
        return as_flags(links, "links", plant.K_ref.shape)
    signals = plant.signals
    names = np.array([[f"{row} from {y}" for y in signals.columns] for row in signals.rows])
    if unknown := sorted(set(listed) - set(names.ravel())):
        raise ValueError(f"links names {unknown[0]!r}; pass names such as {str(names[-1, -1])!r}")
    return np.isin(names, listed)


def _by_small_gain(loop: Loop, closed: System, critical: float) -> float:
    """A first margin, which takes little time however many the links are."""
    lower, failed = 0.0, min(critical, _RETREAT**_ATTEMPTS / loop.source.rate)
    for _ in range(_ATTEMPTS):
        delay = np.sqrt(lower * failed) if lower else failed / _RETREAT**2
        if (delay := float(np.floor(delay) if loop.step else delay)) <= lower:
            break
        lower, failed = (delay, failed) if lemma_margin(closed, delay) >= 1 else (lower, delay)
    return lower


def _proved(loop: Loop, critical: Critical, work: Work) -> tuple[float, CellWitness | None]:
    """The longest delay for which stability can be proved, by bisection from above."""
    closed, sampled = loop.with_delays(loop.K_ref).closed(loop.K_ref), loop.source.sampled
    fixed = fixed_multipliers(closed, Deltas(closed.channels))
    lower, witness, failed = _by_small_gain(loop, closed, critical.delay), None, critical.delay
    delay = min(failed / work.aim, failed - 1) if sampled else failed / work.aim
    with work.keeping_progress(), suppress(Unproved):
        for _ in range(_ATTEMPTS):
            if (delay := float(np.floor(delay)) if sampled else delay) <= lower:
                break
            bands = Bands(closed, "stability", fixed, lateness=delay)
            work.allow(closed.channels.axes, _SHARE)
            if lower and not work.affords(bands.first_cost):
                break
            bands.refine(work, lambda: 0.0, lambda *_: None)
            if bands.tree.bound() < np.inf:
                lower, witness = delay, bands.witness()
            else:
                failed = delay
            if failed <= lower * (1 + work.tol) or work.interrupted:
                break
            if failed == np.inf:  # no instability is known, and yet not every delay can be proved
                delay = _RETREAT**2 * (lower or max(1 / loop.source.rate, sampled))
            else:
                delay = np.sqrt(lower * failed) if lower else failed / _RETREAT
                delay = min(np.ceil(delay), failed - 1) if sampled else delay
    return lower, witness
