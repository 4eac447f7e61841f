"""The kinds of uncertainty. Each says which multipliers, and so which proofs, are valid for it.

A proof asks for the property that it needs, and never for "any kind but". No field has a default,
so a new kind cannot pass for an old one.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from ..._numerics.forms.fractional import Parameter, Remainder
from ..._numerics.support.arrays import Array
from ..uncertain.uncertainty import Block


class Multiplier(Enum):
    """The richest multiplier that is valid for a block on a band of frequencies."""

    COMMON = "one positive number, which all frequencies share"
    PER_BAND = "one positive number for each band"
    SECTOR = "the D and G of mu-analysis for each band, on a segment or an arc"


@dataclass(frozen=True, eq=False)
class Kind:
    """What is known of a block ``w = Delta v``."""

    name: str
    multiplier: Multiplier
    is_norm_bounded: bool  # |w| <= |v| at each instant, as the lemmas need
    is_time_invariant: bool  # it has a value that a search can try, and a frequency response
    is_static: bool  # it is a constant real matrix, so that the loop has a covariance equation
    is_diagonal: bool  # each w depends on its own v alone
    axes: int  # how hard it is to cover with cells, in ranges of a real parameter


VARYING = Kind(
    "a block that may vary in time",
    Multiplier.COMMON,
    is_norm_bounded=True,
    is_time_invariant=False,
    is_static=False,
    is_diagonal=False,
    axes=0,
)
MATRIX = Kind(
    "a constant matrix",
    Multiplier.PER_BAND,
    is_norm_bounded=True,
    is_time_invariant=True,
    is_static=True,
    is_diagonal=False,
    axes=0,
)
REAL = Kind(
    "a real parameter times the identity",
    Multiplier.SECTOR,
    is_norm_bounded=True,
    is_time_invariant=True,
    is_static=True,
    is_diagonal=True,
    axes=1,
)
DELAY = Kind(
    "a constant delay",
    Multiplier.SECTOR,
    is_norm_bounded=False,
    is_time_invariant=True,
    is_static=False,
    is_diagonal=True,
    axes=3,
)
# A system's channels are sorted in this order, which is also that of their multipliers.
KINDS = (VARYING, MATRIX, REAL, DELAY)


@dataclass(frozen=True, eq=False)
class Delay:
    """A constant delay of at most `longest`, in scaled time: its w is the delayed v, less v."""

    name: str
    longest: float
    entries: Array  # of the gain, which travel together


Source: TypeAlias = Block | Parameter | Remainder | Delay


def kind_of(source: Source) -> Kind:
    if type(source) is not Block:
        return {Parameter: REAL, Remainder: MATRIX, Delay: DELAY}[type(source)]
    if not source.constant:
        return VARYING
    return REAL if source.is_scalar else MATRIX
