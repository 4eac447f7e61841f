"""Certificates for any gain."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._models.controllers.links import link_name
from .._models.controllers.structure import with_links
from .._models.plants.hidden_modes import YARDSTICK, misfits
from .._models.plants.memory import MAX_MEMORY, MemoryLimit
from .._models.plants.plant import Wiring, make_plant
from .._models.scaled.perturbations import Deltas
from .._models.scaled.scaled_system import System
from .._models.uncertain.expressions import in_words
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.matrices.scaling import Units
from .._numerics.support.arrays import Array
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import progress_bar
from .._numerics.support.tables import rounded_text
from .._numerics.support.workers import spread, together, working
from .cells.work import Work
from .certificate import STARTS, Certificate, not_past, worst_of
from .checks.recheck import refutation
from .checks.verdict import refuted
from .lemmas.bounds import Stability, least_hinf
from .norms.nominal import h2, hinf
from .proofs.margins import Margin
from .proofs.norm_bounds import Bound, Tightening, by_lemma
from .scaled_loop import Loop, scaled_loop
from .worst.adversary import Unstable
from .worst.attained import adversaries, refute_stability

_MARGIN_SHARE = 0.02  # of the work; the margin is a by-product here, and `robstab` does better
# The orders at which the two lemmas run at once. Larger ones would take twice the memory, and each
# of them then shares its own work.
_SIDE_BY_SIDE = range(200, 900)
_NO_ROOM = (
    "the loop is too near to instability, or its terms cancel too closely, "
    "for a proof in double precision"
)


def certify(
    sys: Any,
    K: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
    tol: float = 0.02,
    effort: float = 1.0,
    progress: bool | None = None,
    delay: Any = None,
    survive: Any = False,
    groups: Any = None,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Certificate:
    """Bound how far the loop under a gain strays from the reference, over all the uncertainty.

    Parameters
    ----------
    sys : StateSpace, USS or TransferFunction
        The plant, continuous or discrete, with inputs ``[d; u]`` and outputs ``[z; y]``.
    K : array_like, StateSpace, TransferFunction or SparseDesign
        The gain or the controller to judge, of any order. It need not stabilise. It may be an
        ideal PD or PID, if the loop is proper.
    K_ref : array_like, StateSpace or TransferFunction
        The reference, which must stabilise the nominal plant.
    unc : Uncertainty or sequence of Uncertainty, optional
        Independent blocks of uncertainty.
    sign : {-1, +1}
        The law is ``u = sign * K y``.
    feedback : {"state", "output"}, optional
        What the gain reads, where the shapes leave that open.
    controls, measurements : str, int or sequence of these, optional
        The inputs that are u and the outputs that are y, by name or index, in the order of the
        gain's rows and columns; by default the last ones. With ``feedback="state"``,
        `measurements` lists states.
    integral_action : array_like, optional
        As in ``control.lqr``: the gain's last columns read the integrals of this times the state.
    tol, effort, progress
        As in `wcgain`. They matter only for constant parameters and delays.
    delay : float or array_like, optional
        Each link has its own constant delay, from zero to this: a number, or one for each entry.
        In discrete time it counts samples. The reference has no delay.
    survive : bool or array_like of bool
        The bounds also hold with any one link lost, or any one that this mask marks.
    groups : optional
        As in `sparsify`. A link is then a group, and no longer an entry.
    n_jobs : int, optional
        Workers, or -1 for all cores; the result is the same. They are threads, unless
        ``joblib.parallel_config`` names another back end for the proofs.
    max_memory : float
        In bytes. A problem that is estimated to need more is refused at once.

    Returns
    -------
    Certificate
        The least bounds of the paper's Lemmas 2 and 3, or tighter ones where the uncertainty is
        constant. Each has a checked witness.

    Examples
    --------
    >>> plant = ct.ss(-1, 1, 1, 0)
    >>> certificate = rs.certify(plant, 0.5, 1.0, rs.Uncertainty(1, 1, rho=0.3))
    >>> certificate.certified, round(certificate.rinf, 3), round(certificate.margin, 3)
    (True, 0.333, 5.0)
    """
    with working(n_jobs), progress_bar(progress, "certify", "cell") as bar:
        work = Work(tol, effort, bar)
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        memory = MemoryLimit(max_memory, scenarios=delay is not None)
        plant = with_links(
            make_plant(sys, K_ref, unc, wiring, K, memory=memory), groups, delay, survive
        )
        certificate = certificate_of(scaled_loop(plant), plant.gain(K), work)
    if work.interrupted:
        warn("certify was interrupted; its bounds hold, but may be loose", ConvergenceWarning)
    return certificate


def certificate_of(loop: Loop, K: Array, work: Work | None = None) -> Certificate:
    """Certify a checked gain, with whatever may befall its links."""
    work, links = work or Work(), loop.source.links
    if links is None or not (failures := links.failures(K != 0)):
        return certificate_for(loop, K, work)
    lost = [-1, *failures]
    gains = [links.without(K, link) for link in lost]
    nominal = [nominal_deviation(loop, gain, "h2") for gain in gains]
    cases, known, work.part = {}, (0.0, 0.0), 1.0
    alone = not (loop.channels.any_constant or links.delay.any())  # no case helps another
    found = spread(partial(_lean_case, loop, gain) for gain in gains[1:] * alone)
    # Once the worst loss is known, the others need only be proved below it.
    for k in np.argsort(-np.array(nominal), kind="stable").tolist():
        case = found[k - 1] if alone and k else certificate_for(loop, gains[k], work, known)
        work.part = 1 / len(gains)
        if not case.certified:
            name = k and link_name(links.carried_by(lost[k]) & (K != 0), loop.source.signals)
            reason = f"without the link {name}, " * bool(k) + case.reason
            figures = {"r2": nominal[0], "rinf": nominal_deviation(loop, K, "hinf")}
            return replace(case, reason=reason, _K=K.copy(), **figures)  # type: ignore[arg-type]
        cases[k] = case._lean() if k else case
        known = tuple(np.maximum(known, case._found or (case.r2, case.rinf)))
        work.spend(0, 1)
    return worst_of([cases[k] for k in range(len(gains))])


def _lean_case(loop: Loop, K: Array) -> Certificate:
    return certificate_for(loop, K, Work())._lean()


def nominal_deviation(loop: Loop, K: Array, norm: str) -> float:
    """As a fraction of the reference's norm."""
    if not (loop.source.is_well_posed(K) and loop.closed(K).is_stable):
        return np.inf
    system, units = loop.deviation(K)
    return loop.relative(norm, (h2 if norm == "h2" else hinf)(system), units)


def certificate_for(
    loop: Loop,
    K: Array,
    work: Work,
    known: tuple[float, ...] = (0.0, 0.0),
    share: float = _MARGIN_SHARE,
) -> Certificate:
    """With no link lost. No work is spent below the relative deviations `known`."""
    plant = loop.source.for_gain(K)
    loop = loop if plant is loop.source else scaled_loop(plant)
    nothing = Certificate(False, *[np.inf] * 6, 0.0, _plant=loop.source, _K=K.copy())  # type: ignore
    if not loop.source.is_well_posed(K):
        return replace(nothing, reason="the algebraic loop through Dyu is ill-posed")
    late = loop.with_delays(K)
    if not (closed := late.closed(K)).is_stable:
        return replace(nothing, reason=_why_nominally_unstable(loop, K))
    system, units = late.deviation(K, closed)
    if system.channels.any_constant:
        found, bounds = _for_constants(loop, closed, system, units, nothing, work, known, share)
    else:
        found, bounds = _by_lemmas(loop, closed, system, units, nothing)
    found = replace(found, r2=loop.relative("h2", h2(system), units))
    needs_h2 = not (loop.lacks_h2 or system.lacks_h2())
    if found.reason:
        return found
    if bounds["hinf"].value == np.inf or (needs_h2 and bounds["h2"].value == np.inf):
        wide = system.channels.any_constant
        reason = "no bound was proved within the work that effort allows" if wide else _NO_ROOM
        return replace(found, margin=found.margin if system.channels.count else 0.0, reason=reason)

    figures: dict[str, Any] = {}
    for norm, relative in (("h2", "r2_bound"), ("hinf", "rinf_bound")):
        figures[f"{norm}_bound"], figures[f"{norm}_witness"] = bounds[norm].for_user(units, norm)
        figures[relative] = loop.relative(norm, bounds[norm].value, units, proved=True)
    notes = found._notes
    if not needs_h2:
        culprit = "reference's H2 norm" if loop.lacks_h2 else "H2 deviation"
        notes += (f"d reaches z directly, so the {culprit} is infinite: H-infinity alone counts",)
    certificate = replace(found, certified=True, **figures, _notes=notes)
    if objection := refutation(certificate, loop, K):
        return replace(found, margin=0.0, reason=refuted(objection))
    return certificate


def _why_nominally_unstable(loop: Loop, K: Array) -> str:
    reason, hidden_modes = "the nominal loop is not stable", loop.source.hidden_modes
    if hidden_modes is None or hidden_modes.are_kept_by(K):
        return reason
    misfit = misfits(K @ hidden_modes.y - hidden_modes.u, abs(K) @ abs(hidden_modes.y)).max()
    if misfit > YARDSTICK:
        return reason
    return (
        f"{reason}: K feeds back a marginal mode that z cannot see, by {misfit:.0e} of its "
        "entries; make those cancel to round-off, as sparsify does"
    )


def _by_lemmas(
    loop: Loop, closed: System, system: System, units: Units, found: Certificate
) -> tuple[Certificate, dict[str, Bound]]:
    uncertain, stability = system.channels.count > 0, Stability(closed)
    margin = min(stability.margin() if uncertain else np.inf, closed.channels.reach)
    bounds, start = {"h2": Bound(), "hinf": Bound()}, stability.multipliers if margin > 1 else None
    if start is None:
        peak = hinf(system)
    else:
        pieces: list[partial] = [
            partial(_h2_and_peak, system, start, loop.lacks_h2),
            partial(least_hinf, system, start),
        ]
        (bounds["h2"], nominal), (proof, peak) = together(pieces, len(system.A) in _SIDE_BY_SIDE)
        bounds["hinf"], peak = (
            Bound(proof.bound, proof) if proof else Bound(),
            nominal if uncertain else peak,
        )
    rinf = loop.relative("hinf", peak, units)
    reason = _short_of(margin) if 0 < margin <= 1 else ""
    return replace(found, rinf=rinf, margin=margin, reason=reason), bounds


def _h2_and_peak(system: System, start: Array, lacks_h2: bool) -> tuple[Bound, float]:
    """Lemma 2's bound, and the nominal peak where Lemma 3 does not find that anyway."""
    bound = by_lemma(system, "h2", None if lacks_h2 else start)
    return bound, hinf(system) if len(start) else np.nan


def _for_constants(
    loop: Loop,
    closed: System,
    system: System,
    units: Units,
    found: Certificate,
    work: Work,
    known: tuple[float, ...],
    share: float,
) -> tuple[Certificate, dict[str, Bound]]:
    found = replace(found, rinf=loop.relative("hinf", hinf(system), units))
    bounds, attained, worst, close = {}, [], [], True
    try:
        if len(closed.channels.delays):
            refute_stability(closed, STARTS // 4, 0)
        margin = Margin(closed, work)
        margin.narrow(share)
        margin.secure()
        found = replace(found, margin=margin.lower, margin_witness=margin.witness)
        if margin.upper <= 1:
            raise Unstable(margin.delta)
        start = Stability(closed).multipliers if system.suits_lemmas else None
        for (norm, adversary), least in zip(
            adversaries(system, STARTS, 0).items(), known, strict=True
        ):
            tightening, bounds[norm] = Tightening(system, norm, adversary, work), Bound()
            least = 0.0 if least == np.inf else least / loop.relative(norm, 1.0, units)
            if margin.lower >= 1 and not (norm == "h2" and loop.lacks_h2):
                bounds[norm] = tightening.run(by_lemma(system, norm, start), least**2)
            value, bound = tightening.attained**0.5, bounds[norm].value
            attained.append(not_past(*(loop.relative(norm, x, units) for x in (value, bound))))
            worst.append(adversary.best.delta)
            close &= not max(value, least) * (1 + work.tol) < bound < np.inf
    except Unstable as error:
        return replace(found, reason=_why_unstable(closed, error.args[0]), _found=(np.inf,) * 2), {}
    notes = () if close else (f"the bounds hold, but are wider than tol: {work.why_wide}",)
    reason = _short_of(margin.lower) if margin.lower < 1 else ""
    if reason and len(closed.channels.delays):
        reason = "stability under the delays was not proved within the work that effort allows"
    found = replace(found, reason=reason, converged=close, _notes=notes)
    return replace(found, _found=(attained[0], attained[1]), _worst=tuple(worst)), bounds


def _short_of(margin: float) -> str:
    return f"stability is proved for only {rounded_text(margin, 4, up=False)} times the uncertainty"


def _why_unstable(closed: System, delta: Array) -> str:
    named = Deltas(closed.channels).by_name(delta)
    place = in_words({name: x for name, x in named.items() if np.ndim(x) == 0}) or "some Delta"
    if len(closed.channels.delays):
        return "some delays in range make the loop unstable" + f" at {place}" * bool(delta.any())
    # Along the ray to delta, the algebraic loop is singular where one of these gains reaches one.
    gains = np.linalg.eigvals(closed.feedback_path().matrices.D @ delta)
    if ((gains.real > 0.999) & (abs(gains.imag) < 1e-9)).any():
        return f"the algebraic loop is ill-posed within the uncertainty, at or before {place}"
    return f"the loop is not stable at {place}"
