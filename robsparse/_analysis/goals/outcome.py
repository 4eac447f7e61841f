"""What the proof of one goal found, on one plant with one set of lost links."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._numerics.support.arrays import Array


class Outcome(NamedTuple):
    """A goal's figure in the user's units. Its worst value lies between `attained` and `bound`.

    The figure is a norm, a disk's size, or a damping ratio, decay rate or frequency of the poles.
    Where a larger figure is better, `bound` is a lower bound.
    """

    nominal: float
    attained: float
    bound: float
    met: bool  # proved; for a minimised goal, the bound is finite
    witness: Any = None  # plain data, a CellWitness or a Witness: it is pickled
    delta: Array | None = None  # the scaled Delta at which `attained` is reached
    delays: Array | None = None  # likewise, as the search for the worst case has them
    reason: str = ""  # why the goal is not met, in the user's words
