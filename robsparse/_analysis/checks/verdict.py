"""Checking a stored proof, which may have been damaged in any way."""

from __future__ import annotations

from collections.abc import Callable

from ..._numerics.support.runtime import numerics
from ..cells.response import Unproved
from ..worst.search import Unstable


def passes(check: Callable[[], bool]) -> bool:
    """The check's answer; False if the proof is not even of the right shape."""
    with numerics():
        try:
            return bool(check())
        except (Unproved, Unstable, LookupError, ValueError, TypeError, ArithmeticError):
            return False


def agrees(stored: float, again: float, floor: float = 1e-7) -> bool:
    """Whether a figure that proves nothing is the same when it is computed again.

    Below the `floor`, a relative deviation is the root of round-off.
    """
    return bool(stored == again or abs(stored - again) <= 1e-4 * min(stored, again) + floor)


def refuted(objection: str) -> str:
    """The reason for withdrawing a proof that the independent check contradicts."""
    return (
        f"the proof was withdrawn, because {objection}; that is a fault in robsparse, which other "
        "units or states for the model may avoid"
    )
