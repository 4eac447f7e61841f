"""Explaining why no gain was found, and whether that is proved or only the search's limit."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._analysis.cells.work import Work
from ..._analysis.certify import certificate_of
from ..._analysis.lemmas.witness import Inequality
from ..._analysis.norms.nominal import NO_MULTIPLIERS
from ..._analysis.scaled_loop import Loop
from ..._models.controllers.links import link_name
from ..._models.controllers.structure import Structure
from ..._models.plants.fixed_modes import pole_text, why_unstabilisable
from ..._models.words import joined
from ..._numerics.support.arrays import Array
from ..._numerics.support.errors import InfeasibleError
from ..._numerics.systems.coordinates import is_stiff
from ..._numerics.systems.enclosures import is_surely_unstable
from ..._numerics.systems.time_domain import growth
from ..._numerics.systems.time_scales import STIFF, eigenvalues

_ACTIVE = 0.97  # of its limit, from which a goal counts as one that held a design back


def refuse_fixed_modes(loop: Loop, structure: Structure) -> None:
    """Raise if the mask, or the loss of one link, leaves an unstable pole that no gain moves."""
    pole, is_proved = _fixed_pole(loop, structure, structure.allowed)
    if pole:
        verdict = "no gain that mask and bounds allow can stabilise sys:"
        if not is_proved:
            verdict = "found no gain within mask and bounds to stabilise sys: to working precision,"
        raise _unstabilisable(loop) or InfeasibleError(
            f"{verdict} none of them moves its pole at {pole}; allow more entries"
        )
    links = loop.source.links
    if links is None:
        return
    for link in links.failures(structure.allowed):
        own = links.carried_by(link)
        pole, is_proved = _fixed_pole(loop, structure, structure.allowed & ~own)
        if pole:
            verdict = "no gain can" if is_proved else "found no gain to"
            doubt = "" if is_proved else "to working precision, "
            raise InfeasibleError(
                f"{verdict} survive the loss of the link {link_name(own, loop.source.signals)}: "
                f"{doubt}nothing else moves the pole at {pole}; allow another link "
                "to do so, or pass survive a mask that leaves this one out"
            )


def _fixed_pole(loop: Loop, structure: Structure, pattern: Array) -> tuple[str, bool]:
    """An unstable pole that no gain on the pattern moves, or ""; and whether that is proved."""
    proved = _proved_fixed(loop, pattern)
    fixed = proved if len(proved) else _seemingly_fixed(loop, structure, pattern)
    return _pole(loop, fixed) if len(fixed) else "", bool(len(proved))


def _proved_fixed(loop: Loop, pattern: Array) -> Array:
    """The poles of a part of the plant that is proved unstable, and that no entry loops through.

    There are none if no such part is found.
    """
    if loop.hidden_modes and pattern.any():  # which marginal poles count depends on the gain
        return np.zeros(0)
    A, ports = loop.closed(0 * loop.K_ref).balls.A, loop.ports
    _, B, C, D = loop.plant_entries.part(ports.y, ports.u)
    if D.any():  # an algebraic loop may join any two entries
        pattern = np.outer(pattern.any(axis=1), pattern.any(axis=0))
    fed = 1.0 * B @ pattern @ C > 0
    count, part = connected_components((A.size > 0) | fed, connection="strong")
    for states in (np.flatnonzero(part == k) for k in range(count)):
        own = np.ix_(states, states)
        if not fed[own].any() and is_surely_unstable(A[own], loop.step):
            return eigenvalues(A.mid[own])
    return np.zeros(0)


def _seemingly_fixed(loop: Loop, structure: Structure, pattern: Array) -> Array:
    """The unstable poles that random gains on a pattern all leave in place."""
    poles = eigenvalues(loop.A)
    if is_stiff(loop.reference.form):  # a slow pole would seem fixed beside the fast ones
        poles = poles[STIFF * abs(poles) > abs(loop.reference.form.T).max()]
    fixed = poles[growth(poles, loop.step) >= -1e-13 * abs(loop.A).max()]
    rng = np.random.default_rng(0)
    reach = np.outer(np.linalg.norm(loop.Bu, axis=0), np.linalg.norm(loop.Cy, axis=1))
    for size in (0.1, 1, 10):
        if not len(fixed):
            break
        K = size * rng.standard_normal(reach.shape) / np.where(reach, reach, 1)
        K = np.where(structure.low == structure.high, structure.low, K) * pattern
        moved = np.linalg.eigvals(loop.closed(K).A)
        fixed = fixed[abs(fixed[:, None] - moved).min(axis=1) <= 1e-12 * abs(moved).max()]
    return fixed


def no_start(loop: Loop, structure: Structure) -> InfeasibleError:
    """The error for a search that certified nothing, however dense."""
    K = structure.clip(loop.K_ref)
    restricted = (loop.K_ref != K).any()
    fixes = [*_reliefs(loop), "relax mask or bounds"] if restricted else _reliefs(loop)
    return _unstabilisable(loop) or InfeasibleError(
        "found no certified gain, even with every allowed entry in use. The search started from "
        f"K_ref{' within mask and bounds' if restricted else ''}, for which "
        f"{certificate_of(loop, K, Work(effort=0)).reason or 'a pole is too near to the axis'}; "
        f"{', '.join([*fixes, 'or start'] if fixes else ['start'])} from a more robust K_ref"
    )


def why_not(loop: Loop, structure: Structure, budget: float) -> str:
    """What can be said about a budget that the search did not reach."""
    goal = "nnz" if structure.prices is None else "max_price"
    if budget == 0 and not structure.entries_of([-1]).any():
        poles = _proved_fixed(loop, np.zeros(loop.K_ref.shape, bool))
        if len(poles):
            pole = _pole(loop, poles)
            return f"None exists: without feedback, sys has a pole at {pole}. Raise {goal}"
        reason = certificate_of(loop, 0 * loop.K_ref, Work(effort=0)).reason
        return (
            f"The only such gain is zero, for which {reason or 'the search failed'}. Raise {goal}"
        )
    fixes = ", ".join([f"Raise {goal}", *_reliefs(loop)])
    joint = ", or" if _reliefs(loop) else " or"
    return f"The search is local, so one may still exist. {fixes}{joint} raise effort"


def _reliefs(loop: Loop) -> list[str]:
    """The ways in which the user could ask for less robustness."""
    plant, links = loop.source, loop.source.links
    asked = {
        "reduce rho": any(block.acts for block in plant.blocks),
        "narrow the parameters' ranges": plant.uncertain is not None,
        "shorten delay": links is not None and links.delay.any(),
        "let survive cover fewer links": links is not None and links.fallible.any(),
    }
    return [fix for fix, applies in asked.items() if applies]


def _unstabilisable(loop: Loop) -> InfeasibleError | None:
    """The error if the plant is at fault: a fixed pole on the axis can pass for a stable one."""
    reason = why_unstabilisable(loop.A, loop.Bu, loop.Cy, loop.step, time_unit=loop.units.rate)
    if not reason or Inequality(loop.reference.separated, NO_MULTIPLIERS).solve():
        return None  # the reference, which is proved stable, has moved that pole
    return InfeasibleError(f"found no gain to stabilise sys: to working precision, {reason}")


def _pole(loop: Loop, poles: Array) -> str:
    """The rightmost of these poles, in the user's time unit."""
    return pole_text(complex(poles[growth(poles, loop.step).argmax()]), loop.step, loop.units.rate)


def conflict(nearest: Any, within: str = "") -> InfeasibleError:
    """The error for unmet goals, with how near a design came to each one that held it back."""
    rows = [row for row in nearest.goals if row.limit is not None and row._shortfall > _ACTIVE]
    rows = rows or [row for row in nearest.goals if not row.met]
    names = joined(dict.fromkeys(row.name for row in rows))
    figures = "; ".join(map(_nearness, rows))
    return InfeasibleError(
        f"found no controller{within} that is proved to meet {names}"
        f"{' together' if len(rows) > 1 else ''}. The nearest, in .nearest, has: {figures}. The "
        "search is local. Relax a limit, allow more links or states, or raise effort",
        nearest,
    )


def _nearness(row: Any) -> str:
    proved = f"proved {row.bound:.4g}" if row._shortfall < np.inf else "not proved"
    limit = "" if row.limit is None else f", for a limit of {row.limit:.4g}"
    return f"{row.name} {row.attained:.4g} ({proved}){limit}"
