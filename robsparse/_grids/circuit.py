"""A grid as admittances between buses, whichever program described it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._numerics.support.arrays import Array
from .._numerics.support.tables import some

MOST_BUSES = 100_000


class Flow(NamedTuple):
    """A solved power flow, in per unit."""

    Y: Any  # with the transformers' phase shifts
    V: Array
    machines: Array  # the complex power that each bus's machines give


@dataclass(frozen=True, eq=False)
class Circuit:
    """A grid as every reader hands it over: its admittances, its machines, and its power flow.

    Y is sparse, with a row and a column for each node. `buses` and `nodes` follow the rows of the
    user's table of generators. The power flow is solved only when `solve` is called.
    """

    Y: Any  # without loads, and without phase shifts, which only move the angles' origins
    numbers: Array  # of each node's bus, as the user knows it; NaN for an inner node
    # For each row of the generators' table: its bus number, and its node, or -1 if it is no
    # machine in service.
    buses: Array
    nodes: Array
    running: Array  # the rows in service, with the loads among them
    solve: Callable[[], Flow]
    table: Any = None  # the generators' table, if it is a pandas one


def refuse_size(buses: int) -> None:
    if buses > MOST_BUSES:
        raise ValueError(f"case has {buses} buses, over the limit of {MOST_BUSES}; reduce the grid")


def refuse_islands(circuit: Circuit) -> None:
    count, island = connected_components(circuit.Y != 0, directed=False)
    if count > 1:
        raise islands(count, circuit.numbers[island != np.bincount(island).argmax()])


def islands(count: int, cut_off: Array) -> ValueError:
    buses = some([str(int(number)) for number in np.unique(cut_off) if np.isfinite(number)])
    return ValueError(
        f"case splits into {count} islands: no branch in service joins bus "
        f"{buses} to the rest; put a branch back, "
        "or mark those buses as isolated (type 4) or out of service"
    )


def unsolved() -> ValueError:
    return ValueError(
        "the power flow of case does not converge; check its loads and set-points, "
        "or pass operating_point=False"
    )
