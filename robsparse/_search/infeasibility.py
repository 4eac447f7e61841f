"""Explaining why no gain was found, and whether that is proved or only the search's limit."""

from __future__ import annotations

import numpy as np

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import Loop
from .._models.fixed_modes import pole_text, why_unstabilisable
from .._models.gain_set import GainSet
from .._numerics.arrays import Array
from .._numerics.errors import InfeasibleError


def refuse_fixed_modes(loop: Loop, gains: GainSet) -> None:
    """Raise if the mask leaves an unstable pole that no gain can move.

    Such a pole is one that random gains on the pattern all leave in place.
    """
    poles = np.linalg.eigvals(loop.A)
    fixed = poles[poles.real >= -1e-13 * abs(loop.A).max()]
    rng = np.random.default_rng(0)
    reach = np.outer(np.linalg.norm(loop.Bu, axis=0), np.linalg.norm(loop.Cy, axis=1))
    for size in (0.1, 1, 10):
        K = size * rng.standard_normal(reach.shape) * gains.allowed / np.where(reach, reach, 1)
        moved = np.linalg.eigvals(loop.closed(K).A)
        fixed = fixed[abs(fixed[:, None] - moved).min(axis=1) <= 1e-12 * abs(moved).max()]
    if len(fixed):
        raise _unstabilisable(loop) or InfeasibleError(
            "no gain that mask and bounds allow can stabilise sys: none of them moves its pole "
            f"at {_pole(loop, fixed)}; allow more entries"
        )


def no_start(loop: Loop, gains: GainSet) -> InfeasibleError:
    """The error for a search that certified nothing, however dense."""
    K = gains.clip(loop.K_ref)
    restricted = (loop.K_ref != K).any()
    mends = ["reduce rho"] * bool(loop.channels.count) + ["relax mask or bounds"] * int(restricted)
    return _unstabilisable(loop) or InfeasibleError(
        "found no certified gain, even with every allowed entry in use. The search started from "
        f"K_ref{' within mask and bounds' if restricted else ''}, for which "
        f"{certificate_of(loop, K).reason or 'a pole is too near to the axis'}; "
        f"{', '.join([*mends, 'or start'] if mends else ['start'])} from a more robust K_ref"
    )


def why_not(loop: Loop, gains: GainSet, budget: int) -> str:
    """What can be said about a budget that the search did not reach."""
    if budget == 0 and not gains.entries_of([-1]).any():
        poles = np.linalg.eigvals(loop.A)
        reason = certificate_of(loop, 0 * loop.K_ref).reason
        if poles.real.max() >= 0:
            reason = f"sys has a pole at {_pole(loop, poles)}"
        return f"None exists: without feedback, {reason}. Raise nnz"
    less = ", reduce rho," if loop.channels.count else ""
    return f"The search is local, so one may still exist. Raise nnz{less} or raise effort"


def _unstabilisable(loop: Loop) -> InfeasibleError | None:
    """The error if the plant is at fault: a fixed pole on the axis can pass for a stable one."""
    reason = why_unstabilisable(loop.A, loop.Bu, loop.Cy, time_unit=loop.units.rate)
    return InfeasibleError(f"no gain can stabilise sys: {reason}") if reason else None


def _pole(loop: Loop, poles: Array) -> str:
    """The rightmost of these poles, in the user's time unit."""
    return pole_text(complex(poles[poles.real.argmax()]) * loop.units.rate)
