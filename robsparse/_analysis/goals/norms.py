"""The proof of a norm goal on one loop, and the check of its witness."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._models.goals.specifications import NormGoal
from ..._models.scaled.perturbations import Deltas, delayed
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import Units
from ..._numerics.systems.coordinates import forced_modal_basis
from ..cells.work import Work
from ..certificate import not_past
from ..lemmas.bounds import Stability
from ..proofs import prove as prover
from ..worst.adversary import Adversary
from ..worst.measures import MEASURES
from ..worst.search import Scenario
from .live_channels import LiveChannels
from .outcome import Outcome

_GLANCE = 0.01  # of the work, for a bound that is tighter than its limit needs
_TIGHT = 1e-4  # a bound without uncertainty should be this near to the norm
_ATTEMPTS = 3  # at a limit, each after the cells have found a worse plant


def prove_norm(
    closed: System,
    units: Units,
    goal: NormGoal,
    stability: prover.RobustStability,
    work: Work,
    known: float = 0.0,
) -> Outcome:
    """For a robustly stable loop.

    The norm `known` is attained in another case, so that no work is spent below it.
    """
    norm, unit = goal.norm, getattr(units, goal.norm)
    if norm == "h2" and closed.lacks_h2():
        nominal = prover.NORMS[norm](closed) * unit
        reason = "its input reaches its output directly, so the H2 norm is infinite"
        return Outcome(nominal, np.inf, np.inf, False, reason=reason)
    live = LiveChannels(closed)
    closed, channels = live.system, live.system.channels
    multipliers = Stability(closed).multipliers if channels.are_norm_bounded else None
    stability = stability._replace(multipliers=multipliers)
    search = prover.worst_case_search(closed, norm) if channels.count else None
    enough = prover.NormGoal(norm, known * (1 + work.tol) / unit)
    if search is None or not channels.any_constant:
        bracket = _by_lemma(closed, enough, stability, work, search)
    elif goal.limit is None:
        bracket = prover.prove(closed, enough, stability, work, search)
    else:
        bracket = _towards_limit(closed, enough, goal.limit / unit, stability, work, search)

    bound, witness = bracket.bound.for_user(units, norm)
    nominal = not_past(bracket.nominal * unit, bound)
    attained = not_past(max(bracket.attained, bracket.nominal) * unit, bound)
    met = bound < np.inf if goal.limit is None else bound <= goal.limit
    outcome = Outcome(nominal, attained, bound, bool(met), witness)
    if search is None:
        return outcome
    worst = live.as_given(search.worst)
    return outcome._replace(delta=worst.delta, delays=worst.delays)


def _by_lemma(
    closed: System,
    goal: prover.NormGoal,
    stability: prover.RobustStability,
    work: Work,
    search: Adversary | None,
) -> prover.NormBracket:
    """In the coordinates that lose the fewest digits, since nobody reads a goal's witness.

    Without uncertainty the lemmas are exact, so a gap shows that round-off calls for modal ones.
    """
    system = closed.separated
    bracket = prover.prove(system, goal, stability, work, search)
    expected = np.finfo(float).max if search else bracket.attained * (1 + _TIGHT)
    if bracket.bound.value <= expected:
        return bracket
    basis = forced_modal_basis(closed.closely(), closed.step, (closed.z, closed.d))
    others = [] if basis is None else [closed.in_basis(basis)]
    if system is not closed:
        others.append(closed)
    bounds = [prover.by_lemma(other, goal.norm, stability.multipliers)[0] for other in others]
    return bracket._replace(bound=min([bracket.bound, *bounds], key=lambda bound: bound.value))


def _towards_limit(
    closed: System,
    enough: prover.NormGoal,
    limit: float,
    stability: prover.RobustStability,
    work: Work,
    search: Adversary,
) -> prover.NormBracket:
    """A bracket that is below the scaled `limit` if that can be proved, and tight if that is cheap.

    A tuned loop often attains all but its limit, and then the tolerance must shrink to fit.
    """
    attained, best = search.best.value**0.5, None
    if not attained < limit < max(attained * (1 + work.tol), enough.limit):
        with _changed(work, part=work.part * _GLANCE):
            best = prover.prove(closed, enough, stability, work, search)
        attained = best.attained
    for _ in range(_ATTEMPTS):
        if attained >= limit or (best and best.bound.value <= limit):
            break
        room = limit / attained - 1 if attained else np.inf
        with _changed(work, tol=min(work.tol, room)):
            found = prover.prove(closed, enough._replace(limit=limit), stability, work, search)
        bound = min(found.bound, (best or found).bound, key=lambda bound: bound.value)
        best = found._replace(bound=bound, attained=max(found.attained, attained))
        if not found.converged or found.attained <= attained:
            break
        attained = found.attained
    assert best is not None
    return best


@contextmanager
def _changed(work: Work, **settings: float) -> Iterator[None]:
    """The work with other settings for a while."""
    before = {name: getattr(work, name) for name in settings}
    vars(work).update(settings)
    try:
        yield
    finally:
        vars(work).update(before)


def check_norm(closed: System, units: Units, goal: NormGoal, outcome: Outcome) -> float:
    """The bound that a stored witness proves, in the user's units."""
    system = LiveChannels(closed).system
    scaled = prover.check(system, units, goal.norm, outcome.witness, outcome.bound)
    return scaled * getattr(units, goal.norm)


def norm_at(closed: System, units: Units, norm: str, scenario: Scenario) -> float:
    """The norm of one admissible loop, in the user's units."""
    unit = getattr(units, norm)
    if scenario.is_nominal:
        return prover.NORMS[norm](closed) * unit
    search = Adversary(delayed(closed, scenario.delays), Deltas(closed.channels), MEASURES[norm])
    return search.at(scenario.delta).value ** 0.5 * unit
