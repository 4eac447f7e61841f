"""How late a gain's links may be before its loop is unstable."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._models.controllers.link_labels import with_second
from .._models.controllers.links import as_flags, link_name, make_links
from .._models.controllers.structure import groups_for
from .._models.plants.memory import MAX_MEMORY, MemoryLimit
from .._models.plants.plant import Plant, Wiring, make_plant
from .._models.scaled.perturbations import Deltas
from .._models.scaled.scaled_system import System
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.bisection import Bisection
from .._numerics.support.arrays import Array
from .._numerics.support.runtime import numerics, progress_bar
from .bracket import Bracket, concluded
from .cells.bands import Bands
from .cells.response import Unproved
from .cells.tree import CellWitness
from .cells.work import Work
from .proofs.any_delay import exact_witness
from .proofs.margins import fixed_multipliers, lemma_margin
from .robustness import in_rad_per_s
from .scaled_loop import Loop, scaled_loop
from .worst.attained import refute_stability
from .worst.critical_delays import least_critical
from .worst.search import Unstable

_STARTS = 8
_ATTEMPTS = 10
_SHARE = 0.25  # of the work, for each attempt
_LONGEST = 2.0**10  # the delay, in the plant's time constants, below which small gain is tried


def delay_margin(
    sys: Any,
    K: Any = None,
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
    max_memory: float = MAX_MEMORY,
) -> Bracket:
    """The longest constant delays that a loop bears, each link with its own.

    Parameters
    ----------
    sys, K, unc, sign, feedback, controls, measurements, integral_action
        As in `certify`. K must stabilise the nominal plant. A `SparseDesign` may stand alone for
        all of these, and brings its groups too.
    links : array_like of bool, str or sequence of str, optional
        The entries that are late, as a mask or by their names in ``design.links``. By default all.
    common : bool
        They all have one and the same delay.
    groups : optional
        As in `sparsify`: entries that are late together. For a controller with states the
        default is "sensors".
    tol, effort, progress, max_memory
        As in `robstab`.

    Returns
    -------
    Bracket
        In the unit of time, or in samples. The loop is proved stable for all delays up to `lower`,
        over all the uncertainty. The delays in `parameters`, at most `upper`, destabilise it.
        Both ends are zero if the loop's gain does not fall below one at high frequency.

    Examples
    --------
    >>> margin = rs.delay_margin(ct.ss(0, 1, 1, 0), 2)
    >>> margin.lower < np.pi / 4 <= margin.upper, margin.converged
    (True, True)
    """
    with numerics(), progress_bar(progress, "delay_margin", "cell") as bar:
        work = Work(tol, effort, bar)
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        memory = MemoryLimit(max_memory, scenarios=True)
        if isinstance(getattr(sys, "_plant", None), Plant) and hasattr(sys, "K"):
            plant = _plant_of(sys, K, unc, wiring, memory)
            groups = _groups_of(sys) if groups is None else groups
        elif K is None:
            raise TypeError("K is missing; pass a plant and its gain, or a SparseDesign alone")
        else:
            plant = make_plant(sys, K, unc, wiring, name="K", memory=memory)
        plant = _with_late_links(plant, links, common, groups)
        loop = scaled_loop(plant)
        deltas = Deltas(loop.channels)
        try:
            refute_stability(loop.closed(plant.K_ref), _STARTS, 0)
        except Unstable as error:
            named, message = deltas.by_name(error.args[0]), "unstable there without any delay"
            found = Bracket(0.0, 0.0, named, np.nan, True, message=message)
            return concluded(replace(found, _quantity="delay", _model=plant), work)
        critical = least_critical(loop, deltas.starts(_STARTS, 0))
        closed = loop.with_delays(loop.K_ref).closed(loop.K_ref)
        witness = exact_witness(plant, closed, sys, K) if critical.delay == np.inf else None
        lower = np.inf
        if witness is None:
            lower, witness = _proved(loop, closed, critical.delay, work)
    found = Bracket(lower, critical.delay, {}, np.nan, True, witness=witness)
    if critical.delay < np.inf and plant.links is not None:
        routes = plant.links.late_entries(plant.K_ref)
        names = ["delay"] if common else [link_name(entries, plant.signals) for entries in routes]
        late = sorted(zip(names, critical.delays.tolist(), strict=True), key=lambda pair: -pair[1])
        frequency = in_rad_per_s(critical.frequency, loop.units, plant.dt)
        parameters = dict(late) | deltas.by_name(critical.delta)
        found = replace(found, parameters=parameters, frequency=frequency)
    if not critical.delay:
        message = "the loop's gain does not fall below one at high frequency, so it bears no delay"
        found = replace(found, message=message)
    checked = concluded(replace(found, _quantity="delay", _model=plant), work)
    if plant.sampled and (checked.lower, checked.upper) == (lower, lower + 1):
        return replace(checked, converged=True, message="")  # no whole number lies between
    return checked


def _plant_of(design: Any, K: Any, unc: Any, wiring: Wiring, memory: MemoryLimit) -> Plant:
    """A design's plant, with the design's own gain as its reference."""
    given = {"K": K, "unc": unc, **wiring._asdict()}
    given["sign"] = None if np.array_equal(wiring.sign, Wiring().sign) else wiring.sign
    extra = [name for name, value in given.items() if value is not None]
    if extra:
        raise TypeError(f"a design brings its own {extra[0]}; leave that out, or pass the plant")
    if len(getattr(design, "_plants", ())) > 1:
        raise TypeError("the design is for a list of plants; pass one of them, and its controller")
    plant, gain = design._plant, design.K
    memory.require(len(plant.A), sum(plant.matrices.D.shape), uncertain=True, constant=True)
    if not plant.stabilises(gain):
        raise ValueError("the design does not stabilise its nominal plant, so it bears no delay")
    stay_hidden = plant.hidden_modes is not None and plant.hidden_modes.are_kept_by(gain)
    return replace(plant, K_ref=gain, hidden=plant.hidden if stay_hidden else ())


def _groups_of(design: Any) -> Any:
    """As the argument `groups` that made a design."""
    if design._unit in ("entries", "sensors", "actuators"):
        return None if design._unit == "entries" else design._unit
    links = design._groups or design._plant.links
    if links is None:
        raise ValueError("this design does not record its groups; pass groups as for sparsify")
    return with_second(links.labels, links.second)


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
    unknown = sorted(set(listed) - set(names.ravel()))
    if unknown:
        raise ValueError(f"links names {unknown[0]!r}; pass names such as {str(names[-1, -1])!r}")
    return np.isin(names, listed)


def _proved(
    loop: Loop, closed: System, critical: float, work: Work
) -> tuple[float, CellWitness | None]:
    """The longest delay below the `critical` one for which stability can be proved."""
    sampled, time_constant = loop.source.sampled, 1 / loop.source.rate
    # The small-gain test first, which takes little time however many the links are.
    quick = Bisection(0.0, min(critical, _LONGEST * time_constant), whole=sampled)
    for delay in quick.trials(_ATTEMPTS):
        quick.record(delay, lemma_margin(closed, delay) >= 1)

    fixed = fixed_multipliers(closed, Deltas(closed.channels))
    bisection = Bisection(quick.lower, critical, whole=sampled, unit=max(time_constant, sampled))
    bisection.expect(critical, work.aim)
    witness = None
    with work.keeping_progress(), suppress(Unproved):
        for delay in bisection.trials(_ATTEMPTS, work.tol):
            bands = Bands(closed, "stability", fixed, lateness=delay)
            work.allow(closed.channels.axes, _SHARE)
            if bisection.lower and not work.affords(bands.first_cost):
                break
            bands.refine(work, lambda: 0.0, lambda *_: None)
            passed = bands.tree.bound() < np.inf
            if passed:
                witness = bands.witness()
            bisection.record(delay, passed)
            if work.interrupted:
                break
    return bisection.lower, witness
