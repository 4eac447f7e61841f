"""Whose measurements a grid's gain needs, and so which machine must talk to which."""

from __future__ import annotations

import re
from collections.abc import Sequence

import control as ct
import numpy as np

from .._models.controllers.link_labels import numbered, with_second
from .._numerics.support.arrays import Array

_ANGLE = re.compile(r"(theta|delta)_")
# These devices of ANDES filter a bus's angle, so their states turn with the common angle too.
_FOLLOWER = re.compile(r"_(BusFreq|BusROCOF|PLL\d|PMU)_")


def machine_groups(sys: ct.StateSpace) -> Array:
    """Labels for `groups` that make a link one machine talking to another, and local ones free.

    An entry counts a link from each other machine whose measurement it needs. A relative angle
    is a difference from the reference machine's, so ``u_2 from theta_2`` needs the link from
    machine 1, and ``u_2 from theta_3`` needs those from machines 3 and 1.

    Parameters
    ----------
    sys : StateSpace
        From `from_andes` or `swing_model`: what follows the last underscore of a name is its site.
        The reference is the machine that has a speed among the states, but no angle.

    Returns
    -------
    ndarray of int
        Shaped like a state feedback gain, and -1 where no link is needed. If some entries need
        two links, the array carries the second one in its attribute `second`. Indexing and
        ``.copy()`` keep that; ``np.array`` and arithmetic drop it.

    Examples
    --------
    >>> net = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], 1, 1)
    >>> rs.machine_groups(rs.swing_model(net)).tolist()
    [[-1, 0, -1, 0], [1, -1, 1, -1]]
    >>> rs.machine_groups(rs.swing_model(net, angles="relative")).tolist()
    [[0, -1, 0], [1, 1, -1]]
    """
    if not hasattr(sys, "state_labels"):
        raise TypeError(f"sys is a {type(sys).__name__}; pass a StateSpace with named signals")
    states = sys.state_labels
    names = [_site(name) for name in (*sys.input_labels, *states)]
    sites, site = np.unique(names, return_inverse=True)
    listener, talker = site[: sys.ninputs, None], site[sys.ninputs :]
    if not (listener == talker).any():
        raise ValueError("sys has no input and state at one site; name them like u_3 and omega_3")

    def link_from(source: Array) -> Array:
        return np.where(listener == source, -1, listener * len(sites) + source)

    speed, relative = angle_reference(states, states)
    own = link_from(talker)
    if speed is None:
        return numbered(own, None)[0]
    reference = np.where(relative, link_from(talker[states.index(speed)]), -1)
    first = np.where(own < 0, reference, own)
    return with_second(*numbered(first, np.where(first == reference, -1, reference)))


def angle_reference(states: Sequence[str], signals: Sequence[str]) -> tuple[str | None, Array]:
    """The name of the reference machine's speed, and which `signals` depend on its angle.

    With absolute angles there is no such machine, and none do.
    """
    with_angle = {_site(name) for name in states if _ANGLE.match(name)}
    speeds = [name for name in states if name.startswith("omega_")]
    without = [name for name in speeds if _site(name) not in with_angle]
    if not (with_angle and without):
        return None, np.zeros(len(signals), bool)
    relative = [bool(_ANGLE.match(name) or _FOLLOWER.search(name)) for name in signals]
    return without[0], np.array(relative, bool)


def _site(name: str) -> str:
    return name.rpartition("_")[2]
