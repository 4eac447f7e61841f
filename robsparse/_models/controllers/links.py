"""The links of a network: which entries of a gain travel together, how late, and which may fail."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.support.arrays import Array, like_gain
from ..plants.signals import Signals
from .link_labels import links_in


@dataclass(frozen=True, eq=False)
class Links:
    """Each array is shaped like the gain."""

    labels: Array  # each entry's link, or -1 if it needs none
    delay: Array  # the most that an entry may be late
    fallible: Array  # whether its link may be lost
    second: Array | None = None  # a further link that an entry needs, or -1
    second_fallible: Array | None = None  # whether that one may be lost

    @property
    def routes(self) -> Array:
        """A number for each set of entries that are late together; -1 where none can be."""
        own = np.where(
            self.labels < 0,
            -1 - np.arange(self.labels.size).reshape(self.labels.shape),
            self.labels,
        )
        traits = [own, self.delay] if self.second is None else [own, self.second, self.delay]
        keys = np.unique(np.reshape(traits, (len(traits), -1)).T, axis=0, return_inverse=True)[1]
        return np.where(self.delay > 0, keys.reshape(own.shape), -1)

    def late_entries(self, K: Array) -> list[Array]:
        """Each set of a gain's non-zero entries that can be late together."""
        routes = np.where(K != 0, self.routes, -1)
        return [routes == route for route in np.unique(routes[routes >= 0])]

    def failures(self, pattern: Array) -> list[int]:
        """The links in a pattern that may be lost."""
        second = None
        if self.second is not None and self.second_fallible is not None:
            second = np.where(self.second_fallible, self.second, -1)
        return links_in(pattern, np.where(self.fallible, self.labels, -1), second).tolist()

    def carried_by(self, link: int) -> Array:
        """The entries that are lost with a link."""
        return (self.labels == link) | (self.second is not None and self.second == link)

    def without(self, K: Array, link: int) -> Array:
        return K if link < 0 else np.where(self.carried_by(link), 0.0, K)


def link_name(entries: Array, signals: Signals) -> str:
    """A set of entries in words, as in ``"u_31 from theta_32"``."""
    order = len(signals.k)
    if order and entries[order:, order:].any() and is_of_pid(signals):
        entries = np.pad(entries[order:, order:], [(order, 0), (order, 0)])
    rows, columns = (np.flatnonzero(entries.any(axis=axis)) for axis in (1, 0))

    def words(names: tuple[str, ...], chosen: Array) -> str:
        if len(chosen) > 2:
            return f"{names[chosen[0]]} ... {names[chosen[-1]]} ({len(chosen)})"
        return " and ".join(names[i] for i in chosen)

    return f"{words(signals.rows, rows)} from {words(signals.columns, columns)}"


def is_of_pid(signals: Signals) -> bool:
    """Whether the controller's states are a PID's, whose link is named by its pair of signals."""
    return all(name.startswith(("integral[", "filter[")) for name in signals.k)


def as_flags(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    flags = like_gain(value, name, shape)
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} has values other than 0 and 1; pass a boolean array")
    return flags > 0


def make_links(
    labels: Array, order: int, sampled: bool, delay: Any, survive: Any, second: Array | None = None
) -> Links:
    """Check `delay` and `survive` for a gain with these groups."""
    labels = labels.copy()
    labels[:order, :order] = -1  # a controller's own states do not travel
    late = like_gain(0 if delay is None else delay, "delay", labels.shape)
    if late.min() < 0:
        raise ValueError("delay is negative; pass the longest delay, which is zero or more")
    if sampled and (late % 1).any():
        raise ValueError("delay has fractions, but sys is discrete; pass a whole number of samples")
    if np.size(delay) == 1:
        late = np.where(labels < 0, 0.0, late)
    marked = as_flags(False if survive is None else survive, "survive", labels.shape)
    if np.size(survive) > 1:  # an entry that is marked on purpose is a link, even if it is free
        own = marked & (labels < 0)
        last = labels.max() if second is None else max(labels.max(), second.max())
        labels[own] = last + 1 + np.arange(own.sum())
    lost = links_in(marked, labels, second)
    second_fallible = None if second is None else np.isin(second, lost)
    return Links(labels, late, np.isin(labels, lost), second, second_fallible)
