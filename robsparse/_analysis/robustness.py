"""The stability margin and the worst gain of an uncertain system."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._models.plants.memory import MAX_MEMORY, MemoryLimit
from .._models.scaled.balancing import scaled_system
from .._models.scaled.perturbations import Deltas, perturbed
from .._models.scaled.scaled_system import System
from .._models.uncertain.uncertain_system import USS, as_uss
from .._models.uncertain.uncertainty import Uncertainties, as_blocks
from .._numerics.forms.fractional import constant, placed
from .._numerics.matrices.scaling import Units
from .._numerics.support.arrays import Array, one_of
from .._numerics.support.runtime import progress_bar
from .._numerics.support.workers import working
from .._numerics.systems.time_domain import growth, true_frequency
from .bracket import Bracket, Model, concluded
from .cells.work import Work
from .norms.nominal import h2, least_h2_norm, least_hinf_norm, summit
from .proofs.margins import Margin
from .proofs.prove import STARTS, NormGoal, prove, prove_stability, worst_case_search
from .worst.attained import refute_stability
from .worst.measures import instability
from .worst.search import Unstable


def robstab(
    usys: USS,
    *,
    tol: float = 0.02,
    effort: float = 1,
    unc: Uncertainties = None,
    progress: bool | None = None,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Bracket:
    """The factor by which all the ranges may grow before the system can be unstable.

    Above 1, the system is stable over its ranges.

    Parameters
    ----------
    usys : USS
        A system with its loops closed. Each range grows about its nominal value.
    tol : float
        Stop once the ends are within this fraction of each other.
    effort : float
        Scales the work allowed. When that runs out, or on Ctrl-C, the bracket is wider.
    unc : Uncertainty or sequence of Uncertainty, optional
        More uncertainty in A.
    progress : bool, optional
        As in `sparsify`.
    n_jobs, max_memory
        As in `certify`.

    Returns
    -------
    Bracket
        `lower` is proved, and `parameters`, at `upper` times the ranges, destabilise.

    Examples
    --------
    >>> c = rs.ureal("c", 1, plusminus=0.5)
    >>> margin = rs.robstab(rs.uss([[0, 1], [-1, -c]], [[0], [1]], [[1, 0]], 0))
    >>> margin.lower < 2 <= margin.upper, round(margin.frequency, 3)
    (True, 1.0)
    """
    model = _checked_model(usys, unc, max_memory)
    with working(n_jobs), progress_bar(progress, "robstab", "cell") as bar:
        work = Work(tol, effort, bar)
        system, units = model.scaled()
        if not system.is_stable:
            found = _unstable(system, units, model.dt, np.zeros(Deltas(system.channels).shape))
            return concluded(replace(found, lower=0.0, upper=0.0, _model=model), work)
        margin = Margin(system, work)
        margin.narrow()
        found = _unstable(system, units, model.dt, margin.delta)
    found = replace(found, lower=margin.lower, upper=margin.upper, witness=margin.witness)
    return concluded(replace(found, _model=model), work)


def wcgain(
    usys: USS,
    *,
    norm: str = "hinf",
    tol: float = 0.02,
    effort: float = 1,
    unc: Uncertainties = None,
    progress: bool | None = None,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Bracket:
    """The largest norm of a system over its parameters' ranges.

    Parameters
    ----------
    usys, tol, effort, unc, progress, n_jobs, max_memory
        As in `robstab`.
    norm : {"hinf", "h2"}
        Which norm. It is not squared.

    Returns
    -------
    Bracket
        `lower` is attained at `parameters`, and `upper` is proved. Both are ``inf`` if the system
        can be unstable.

    Examples
    --------
    >>> a = rs.ureal("a", 3, plusminus=1)
    >>> worst = rs.wcgain(rs.uss(-a, 1, 4, 0))
    >>> round(worst.lower, 6), worst.upper < 2.04, worst.parameters
    (2.0, True, {'a': 2.0})
    """
    one_of(norm, "norm", ("hinf", "h2"))
    model = _checked_model(usys, unc, max_memory)
    with working(n_jobs), progress_bar(progress, "wcgain", "cell") as bar:
        work = Work(tol, effort, bar)
        system, units = model.scaled()
        try:
            found = _norm_bracket(model, system, units, norm, work)
        except Unstable as error:
            found = _unstable(system, units, model.dt, error.args[0])
            found = replace(found, message="the system is not stable there")
    return concluded(replace(found, _quantity=norm, _model=model), work)


def _norm_bracket(model: Model, system: System, units: Units, norm: str, work: Work) -> Bracket:
    deltas = Deltas(system.channels)
    if not system.is_stable:
        raise Unstable(np.zeros(deltas.shape))
    search = worst_case_search(system, norm)
    stability = prove_stability(system, work)
    if stability.margin < 1 and not system.channels.any_constant:
        refute_stability(system, STARTS, 0)
    bound = prove(system, NormGoal(norm), stability, work, search).bound
    upper, witness = bound.for_user(units, norm)
    spreads = search.spreads()  # which may find a worse case still
    worst = search.best
    parameters = deltas.by_name(worst.delta)
    return Bracket(
        lower=0.0 if system.is_silent() else _attained(model, parameters, norm, upper),
        upper=upper,
        parameters=parameters,
        frequency=in_rad_per_s(true_frequency(worst.frequency, system.step), units, model.dt),
        converged=True,
        sensitivities=_shares(deltas, worst.delta, spreads),
        witness=witness,
        stability_witness=stability.witness,
    )


def _attained(model: Model, parameters: dict[str, Any], norm: str, upper: float) -> float:
    """The norm of the user's own system at these parameters.

    If round-off alone puts that above a very tight `upper`, a proved lower bound takes its place.
    One that is still above it is a contradiction, and is left for `concluded` to report.
    """
    system, units = scaled_system(model.at(model.sample(parameters)), bool(model.dt))
    if not system.is_stable:
        return np.inf
    value, omega = (h2(system), np.nan) if norm == "h2" else summit(system)
    if upper < value * getattr(units, norm) < np.inf:
        value = least_h2_norm(system) if norm == "h2" else least_hinf_norm(system, omega)
    return float(value * getattr(units, norm))


def _unstable(system: System, units: Units, dt: Any, delta: Array | None) -> Bracket:
    """A bracket at infinity that describes a destabilising perturbation."""
    if delta is None:
        return Bracket(np.inf, np.inf, {}, np.nan, True)
    deltas = Deltas(system.channels)
    try:
        changed = perturbed(system, delta)
        poles = np.linalg.eigvals(changed.A)
    except np.linalg.LinAlgError:  # a denominator vanishes
        return Bracket(np.inf, np.inf, deltas.by_name(delta), np.inf, True)
    pole, step = poles[growth(poles, system.step).argmax()], system.step
    frequency = in_rad_per_s(
        abs(np.angle(1 + step * pole) / step if step else pole.imag), units, dt
    )
    shares = _shares(deltas, delta, deltas.effects(instability(changed, delta).gradient))
    return Bracket(np.inf, np.inf, deltas.by_name(delta), frequency, True, shares)


def in_rad_per_s(omega: float, units: Units, dt: Any) -> float:
    return float(omega * units.rate / (dt or 1))


def _shares(deltas: Deltas, delta: Array, effects: Array) -> dict[str, float]:
    effects = np.nan_to_num(effects, posinf=0)
    pairs = zip(deltas.names, effects / (effects.sum() or 1), strict=True)
    known = deltas.by_name(delta)
    return {name: float(x) for name, x in sorted(pairs, key=lambda p: -p[1]) if name in known}


def _checked_model(usys: Any, unc: Any, max_memory: Any) -> Model:
    if isinstance(usys, USS | ct.StateSpace):
        memory, ports = MemoryLimit(max_memory, peaks=True), usys.ninputs + usys.noutputs
        memory.require(usys.nstates, ports, name="usys", uncertain=True, constant=False)
    usys = as_uss(usys, "usys")
    form, n = usys._form, usys.nstates
    blocks = as_blocks(unc, n, 0)
    if not n:  # a state that plays no part
        idle = constant(np.array([[0.0 if usys.dt else -1.0]]))
        rows, columns = form.shape
        form = placed((rows + 1, columns + 1), [(0, 0, idle), (1, 1, form)])
        n = 1
    return Model(form, n, usys.dt, blocks)
