"""Explaining why no gain was found, and whether that is proved or only the search's limit."""

from __future__ import annotations

import numpy as np

from .._analysis.cells.work import Work
from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import Loop
from .._models.fixed_modes import pole_text, why_unstabilisable
from .._models.gain_set import GainSet
from .._models.links import link_name
from .._numerics.arrays import Array
from .._numerics.errors import InfeasibleError
from .._numerics.time_domain import growth


def refuse_fixed_modes(loop: Loop, gains: GainSet) -> None:
    """Raise if the mask, or the loss of one link, leaves an unstable pole that no gain can move."""
    if len(fixed := _fixed_modes(loop, gains, gains.allowed)):
        raise _unstabilisable(loop) or InfeasibleError(
            "no gain that mask and bounds allow can stabilise sys: none of them moves its pole "
            f"at {_pole(loop, fixed)}; allow more entries"
        )
    links = loop.source.links
    for link in links.failures(gains.allowed) if links else ():
        own = links.carried_by(link)  # type: ignore[union-attr]
        if len(fixed := _fixed_modes(loop, gains, gains.allowed & ~own)):
            raise InfeasibleError(
                f"no gain can survive the loss of the link {link_name(own, loop.source.signals)}: "
                f"nothing else moves the pole at {_pole(loop, fixed)}; allow another link to do "
                "so, or pass survive a mask that leaves this one out"
            )


def _fixed_modes(loop: Loop, gains: GainSet, pattern: Array) -> Array:
    """The unstable poles that random gains on a pattern all leave in place."""
    poles = np.linalg.eigvals(loop.A)
    fixed = poles[growth(poles, loop.step) >= -1e-13 * abs(loop.A).max()]
    rng = np.random.default_rng(0)
    reach = np.outer(np.linalg.norm(loop.Bu, axis=0), np.linalg.norm(loop.Cy, axis=1))
    for size in (0.1, 1, 10):
        if not len(fixed):
            break
        K = size * rng.standard_normal(reach.shape) / np.where(reach, reach, 1)
        K = np.where(gains.low == gains.high, gains.low, K) * pattern
        moved = np.linalg.eigvals(loop.closed(K).A)
        fixed = fixed[abs(fixed[:, None] - moved).min(axis=1) <= 1e-12 * abs(moved).max()]
    return fixed


def no_start(loop: Loop, gains: GainSet) -> InfeasibleError:
    """The error for a search that certified nothing, however dense."""
    K = gains.clip(loop.K_ref)
    restricted = (loop.K_ref != K).any()
    mends = _reliefs(loop) + ["relax mask or bounds"] * int(restricted)
    return _unstabilisable(loop) or InfeasibleError(
        "found no certified gain, even with every allowed entry in use. The search started from "
        f"K_ref{' within mask and bounds' if restricted else ''}, for which "
        f"{certificate_of(loop, K, Work(effort=0)).reason or 'a pole is too near to the axis'}; "
        f"{', '.join([*mends, 'or start'] if mends else ['start'])} from a more robust K_ref"
    )


def why_not(loop: Loop, gains: GainSet, budget: float) -> str:
    """What can be said about a budget that the search did not reach."""
    goal = "nnz" if gains.prices is None else "max_price"
    if budget == 0 and not gains.entries_of([-1]).any():
        poles = np.linalg.eigvals(loop.A)
        reason = certificate_of(loop, 0 * loop.K_ref, Work(effort=0)).reason
        if growth(poles, loop.step).max() >= 0:
            reason = f"sys has a pole at {_pole(loop, poles)}"
        return f"None exists: without feedback, {reason}. Raise {goal}"
    less = "".join(f", {mend}" for mend in _reliefs(loop))
    comma = "," * bool(less)
    return f"The search is local, so one may still exist. Raise {goal}{less}{comma} or raise effort"


def _reliefs(loop: Loop) -> list[str]:
    """The ways in which the user could ask for less robustness."""
    plant, links = loop.source, loop.source.links
    asked = {
        "reduce rho": any(block.acts for block in plant.blocks),
        "narrow the parameters' ranges": plant.uncertain is not None,
        "shorten delay": links is not None and links.delay.any(),
        "let survive cover fewer links": links is not None and links.fallible.any(),
    }
    return [mend for mend, applies in asked.items() if applies]


def _unstabilisable(loop: Loop) -> InfeasibleError | None:
    """The error if the plant is at fault: a fixed pole on the axis can pass for a stable one."""
    reason = why_unstabilisable(loop.A, loop.Bu, loop.Cy, loop.step, time_unit=loop.units.rate)
    return InfeasibleError(f"no gain can stabilise sys: {reason}") if reason else None


def _pole(loop: Loop, poles: Array) -> str:
    """The rightmost of these poles, in the user's time unit."""
    return pole_text(complex(poles[growth(poles, loop.step).argmax()]), loop.step, loop.units.rate)
