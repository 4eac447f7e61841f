"""Certificates for any gain."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._models.controllers.links import link_name
from .._models.controllers.structure import with_links
from .._models.plants.hidden_modes import YARDSTICK, misfits
from .._models.plants.memory import MAX_MEMORY, MemoryLimit
from .._models.plants.plant import Wiring, make_plant
from .._models.scaled.scaled_system import System
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.matrices.scaling import Units
from .._numerics.support.arrays import Array
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import progress_bar
from .._numerics.support.workers import spread, together, working
from .cells.work import Work
from .certificate import Certificate, not_past, worst_of
from .checks.recheck import refutation
from .checks.verdict import refuted
from .proofs.prove import (
    NORMS,
    STARTS,
    NormBracket,
    NormGoal,
    RobustStability,
    prove,
    prove_stability,
)
from .scaled_loop import Loop, scaled_loop
from .wording import why_unproved, why_unstable
from .worst.attained import adversaries
from .worst.search import Unstable

_MARGIN_SHARE = 0.02  # of the work; the margin is a by-product here, and `robstab` does better
# The orders at which the two lemmas run at once. Larger ones would take twice the memory, and each
# of them then shares its own work.
_SIDE_BY_SIDE = range(200, 900)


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
    """Certify a checked gain, with all its links and with each one lost that may be."""
    work = work or Work()
    links = loop.source.links
    failures = [] if links is None else links.failures(K != 0)
    if links is None or not failures:
        return certificate_for(loop, K, work)
    gains = [K, *(links.without(K, link) for link in failures)]
    nominal = [_nominal_deviation(loop, gain, "h2") for gain in gains]
    cases = {}
    if not (loop.channels.any_constant or links.delay.any()):  # then no case helps another
        cases = dict(enumerate(spread(partial(_lost_case, loop, gain) for gain in gains[1:]), 1))
    # The worst loss goes first, with all the effort. The others need only be proved below it.
    known = np.zeros(2)
    work.part = 1.0
    for k in np.argsort(-np.array(nominal), kind="stable").tolist():
        case = cases.get(k) or certificate_for(loop, gains[k], work, known)
        work.part = 1 / len(gains)
        if not case.certified:
            reason = case.reason
            if k:
                name = link_name(links.carried_by(failures[k - 1]) & (K != 0), loop.source.signals)
                reason = f"without the link {name}, {reason}"
            rinf = _nominal_deviation(loop, K, "hinf")
            return replace(case, reason=reason, _K=K.copy(), r2=nominal[0], rinf=rinf)
        cases[k] = case._without_lemma_witnesses() if k else case
        known = np.maximum(known, case._found or (case.r2, case.rinf))
        work.spend(0, 1)
    return worst_of([cases[k] for k in range(len(gains))])


def _lost_case(loop: Loop, K: Array) -> Certificate:
    return certificate_for(loop, K, Work())._without_lemma_witnesses()


def _nominal_deviation(loop: Loop, K: Array, norm: str) -> float:
    """As a fraction of the reference's norm."""
    if not (loop.source.is_well_posed(K) and loop.closed(K).is_stable):
        return np.inf
    system, units = loop.deviation(K)
    return loop.relative(norm, NORMS[norm](system), units)


def certificate_for(
    loop: Loop,
    K: Array,
    work: Work,
    known: Iterable[float] = (0.0, 0.0),
    share: float = _MARGIN_SHARE,
) -> Certificate:
    """With no link lost. No work is spent below the relative deviations `known`."""
    plant = loop.source.for_gain(K)
    if plant is not loop.source:
        loop = scaled_loop(plant)
    inf = np.inf
    found = Certificate(False, inf, inf, inf, inf, inf, inf, 0.0, _plant=plant, _K=K.copy())
    if not plant.is_well_posed(K):
        return replace(found, reason="the algebraic loop through Dyu is ill-posed")
    late = loop.with_delays(K)
    closed = late.closed(K)
    if not closed.is_stable:
        return replace(found, reason=_why_nominally_unstable(loop, K))

    system, units = late.deviation(K, closed)
    stability = prove_stability(closed, work, share)
    found = replace(found, margin=stability.margin, margin_witness=stability.witness)
    try:
        brackets = _brackets(system, _goals(loop, units, known, work.tol), stability, work)
    except Unstable as error:
        r2, rinf = (loop.relative(norm, NORMS[norm](system), units) for norm in NORMS)
        reason = why_unstable(closed, error.args[0])
        return replace(found, r2=r2, rinf=rinf, reason=reason, _found=(inf, inf))
    found = _with_attained(found, loop, units, brackets, work)

    needs_h2 = not (loop.lacks_h2 or system.lacks_h2())
    if brackets["hinf"].bound.value == inf or (needs_h2 and brackets["h2"].bound.value == inf):
        margin = stability.margin if closed.channels.count else 0.0
        return replace(found, margin=margin, reason=why_unproved(closed, stability.margin))
    certificate = _with_bounds(found, loop, units, brackets)
    if not needs_h2:
        culprit = "reference's H2 norm" if loop.lacks_h2 else "H2 deviation"
        note = f"d reaches z directly, so the {culprit} is infinite: H-infinity alone counts"
        certificate = replace(certificate, _notes=(*certificate._notes, note))
    objection = refutation(certificate, loop, K)
    return replace(found, margin=0.0, reason=refuted(objection)) if objection else certificate


def _goals(loop: Loop, units: Units, known: Iterable[float], tol: float) -> list[NormGoal]:
    """For each norm, a bound within `tol` of the relative deviation `known` is good enough."""
    goals = []
    for norm, level in zip(NORMS, known, strict=True):
        limit = 0.0
        if norm == "h2" and loop.lacks_h2:
            limit = np.inf
        elif 0 < level < np.inf:
            limit = level * (1 + tol) / loop.relative(norm, 1.0, units)
        goals.append(NormGoal(norm, limit))
    return goals


def _brackets(
    system: System, goals: list[NormGoal], stability: RobustStability, work: Work
) -> dict[str, NormBracket]:
    """By norm. With constant blocks the two share a search, and otherwise they may run at once."""
    is_constant = system.channels.any_constant
    needs_search = is_constant and stability.destabilising is None
    searches = adversaries(system, STARTS, 0) if needs_search else {}
    proofs = [partial(prove, system, g, stability, work, searches.get(g.norm)) for g in goals]
    brackets = together(proofs, not is_constant and len(system.A) in _SIDE_BY_SIDE)
    return dict(zip(NORMS, brackets, strict=True))


def _with_attained(
    found: Certificate, loop: Loop, units: Units, brackets: dict[str, NormBracket], work: Work
) -> Certificate:
    """With the nominal deviations, and the worst ones if they were sought."""
    r2, rinf = (loop.relative(norm, each.nominal, units) for norm, each in brackets.items())
    found = replace(found, r2=r2, rinf=rinf)
    worst = tuple(each.search.best.delta for each in brackets.values() if each.search)
    if not worst:
        return found
    r2, rinf = (
        not_past(*(loop.relative(norm, end, units) for end in (each.attained, each.bound.value)))
        for norm, each in brackets.items()
    )
    converged = all(each.converged for each in brackets.values())
    notes = () if converged else (f"the bounds hold, but are wider than tol: {work.why_wide}",)
    return replace(found, converged=converged, _notes=notes, _found=(r2, rinf), _worst=worst)


def _with_bounds(
    found: Certificate, loop: Loop, units: Units, brackets: dict[str, NormBracket]
) -> Certificate:
    figures: dict[str, Any] = {}
    for norm, relative in (("h2", "r2_bound"), ("hinf", "rinf_bound")):
        bound = brackets[norm].bound
        figures[f"{norm}_bound"], figures[f"{norm}_witness"] = bound.for_user(units, norm)
        figures[relative] = loop.relative(norm, bound.value, units, proved=True)
    return replace(found, certified=True, **figures)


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
