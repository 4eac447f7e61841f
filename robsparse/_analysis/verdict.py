"""Checking a stored proof, which may have been damaged in any way."""

from __future__ import annotations

from collections.abc import Callable

from .._numerics.runtime import numerics
from .cells.response import Unproved


def passes(check: Callable[[], bool]) -> bool:
    """The check's answer; False if the proof is not even of the right shape."""
    with numerics():
        try:
            return bool(check())
        except (Unproved, LookupError, ValueError, TypeError, ArithmeticError):
            return False
