"""The links of a gain as a user counts them: between measurements and controls.

Most entries of ``[[Ak, Bk], [Ck, Dk]]`` are wires inside a controller. To tell which are not, each
state gets a site. It sits with a sensor if no other sensor drives it, as the integrator of a PI
loop does; failing that, with an actuator if it drives no other; and otherwise in a central
"controller". A link is then all the entries from one site to another.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._models.controllers.link_labels import links_in
from .._models.controllers.links import Links, link_name
from .._models.plants.plant import Plant
from .._models.plants.signals import Signals
from .._numerics.matrices.state_space import reached, split
from .._numerics.support.arrays import Array


class Connection(NamedTuple):
    """A link's name, and the rows and the columns of its entries."""

    name: str
    entries: tuple[Array, ...]


def connections(K: Array, plant: Plant, groups: Links | None = None) -> list[Connection]:
    """The links in use: these `groups`, or else those from site to site."""
    used = K != 0
    order = plant.order
    signals = plant.signals
    hears, drives = _paths(used, order)
    hears = hears @ _sensors(plant)
    if groups is None:
        return _between_sites(used, signals, hears, drives)
    used[:order, :order] = False
    labels = links_in(used, groups.labels, groups.second)
    entries = [np.nonzero(groups.carried_by(label) & used) for label in labels]
    outer = replace(signals, k=())

    def ends(rows: Array, columns: Array) -> str:
        served = np.outer(drives[rows].any(axis=0), hears[columns].any(axis=0))
        return link_name(served, outer) if served.any() else ""

    names = [ends(*each) for each in entries]
    if not all(names) or len(set(names)) < len(names):  # only the states tell these groups apart
        names = [link_name(groups.carried_by(label) & used, signals) for label in labels]
    return [Connection(*pair) for pair in zip(names, entries, strict=True)]


def sensors_in_use(K: Array, plant: Plant) -> Array:
    """Which measurements a gain reads, directly or through a derivative."""
    return (K[:, plant.order :] != 0).any(axis=0) @ _sensors(plant)


def largest_by_pair(values: Array, K: Array, order: int) -> Array:
    """For each control and measurement, the largest of `values` on the entries that join them."""
    hears, drives = _paths(K != 0, order)
    largest = np.zeros((drives.shape[1], hears.shape[1]), values.dtype)
    for row, column in np.argwhere(K):
        served = np.outer(drives[row], hears[column])
        largest[served] = np.maximum(largest[served], values[row, column])
    return largest


def _sensors(plant: Plant) -> Array:
    """True at (i, j) if measurement i comes from sensor j. A derivative has none of its own."""
    count = len(plant.signals.y)
    sources = [*range(count - len(plant.rates)), *(sensor for sensor, _ in plant.rates)]
    return np.eye(count, dtype=bool)[sources]


def _paths(used: Array, order: int) -> tuple[Array, Array]:
    """The measurements that reach each column of a gain, and the controls that each row reaches."""
    Ak, Bk, Ck, Dk = split(used, order)
    hears = np.eye(used.shape[1], Dk.shape[1], -order, dtype=bool)
    drives = np.eye(len(used), len(Dk), -order, dtype=bool)
    if order:
        hears[:order] = np.transpose([reached(Ak, column) for column in Bk.T])
        drives[:order] = np.transpose([reached(Ak.T, row) for row in Ck])
    return hears, drives


def _between_sites(used: Array, signals: Signals, hears: Array, drives: Array) -> list[Connection]:
    """One connection for each pair of sites between which the gain's entries carry a signal.

    A controller's state sits at its sensor if it hears only one, else at its actuator if it drives
    only one, and else in the controller.
    """
    order, m = len(signals.k), len(signals.u)
    names = (*signals.u, "controller", *signals.y)  # of the sites
    at_sensor, at_actuator = (paths[:order].sum(axis=1) == 1 for paths in (hears, drives))
    homes = m + 1 + hears[:order].argmax(axis=1), drives[:order].argmax(axis=1)
    states = np.select([at_sensor, at_actuator], homes, m)
    target = np.r_[states, np.arange(m)]
    source = np.r_[states, m + 1 + hears[order:].argmax(axis=1)]
    carries = used & np.outer(drives.any(axis=1), hears.any(axis=1))
    crossing = carries & (target[:, None] != source)
    return [
        Connection(f"{names[target[rows[0]]]} from {names[source[columns[0]]]}", (rows, columns))
        for rows, columns in _grouped(crossing, target[:, None] * len(names) + source)
    ]


def _grouped(pattern: Array, labels: Array) -> list[tuple[Array, ...]]:
    """The rows and columns of a pattern's entries, label by label."""
    if not pattern.any():
        return []
    by_label = np.argsort(labels[pattern], kind="stable")
    starts = np.unique(labels[pattern][by_label], return_index=True)[1]
    return [tuple(part.T) for part in np.split(np.argwhere(pattern)[by_label], starts[1:])]
