"""The gains that are allowed, and how their entries are counted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.arrays import Array, like_gain, one_of


@dataclass(frozen=True, eq=False)
class GainSet:
    """A box of gains, in which a masked entry has both limits at zero.

    `labels` numbers the groups from zero; -1 marks an entry that is free of charge.
    """

    low: Array
    high: Array
    labels: Array
    unit: str  # what is counted, for messages

    @property
    def allowed(self) -> Array:
        return (self.low != 0) | (self.high != 0)

    @property
    def forced(self) -> Array:
        """The entries whose bounds exclude zero."""
        return (self.low > 0) | (self.high < 0)

    def groups_in(self, pattern: Array) -> Array:
        """The groups that have an entry in a boolean pattern."""
        return np.flatnonzero(np.bincount(self.labels[pattern] + 1)[1:])

    def count(self, pattern: Array) -> int:
        return len(self.groups_in(pattern))

    def entries_of(self, groups: Any) -> Array:
        return np.isin(self.labels, groups) & self.allowed

    def clip(self, K: Array) -> Array:
        return np.clip(K, self.low, self.high)


def make_gain_set(shape: tuple[int, ...], mask: Any, bounds: Any, groups: Any = None) -> GainSet:
    """Check `mask`, `bounds` and `groups` for a gain of this shape."""
    low, high = _limits(shape, bounds)
    if mask is not None:
        flags = like_gain(mask, "mask", shape)
        if not np.isin(flags, (0, 1)).all():
            raise ValueError("mask has values other than 0 and 1; pass a boolean array")
        if ((flags == 0) & ((low > 0) | (high < 0))).any():
            raise ValueError(
                "mask sets an entry to zero whose bounds exclude zero; relax one or the other"
            )
        low, high = np.where(flags, low, 0.0), np.where(flags, high, 0.0)

    rows, columns = np.indices(shape)
    if groups is None:
        return GainSet(low, high, rows * shape[1] + columns, "entries")
    if isinstance(groups, str):
        one_of(groups, "groups", ("sensors", "actuators"))
        return GainSet(low, high, columns if groups == "sensors" else rows, groups)
    given = like_gain(groups, "groups", shape)
    if (given != np.round(given)).any():
        raise ValueError("groups has fractions; label each entry with a whole number")
    labels = np.where(given < 0, -1, np.searchsorted(np.unique(given[given >= 0]), given))
    return GainSet(low, high, labels, "groups")


def _limits(shape: tuple[int, ...], bounds: Any) -> tuple[Array, Array]:
    if bounds is None:
        bounds = None, None
    if isinstance(bounds, np.ndarray) and bounds.size == 2:
        bounds = np.asarray(bounds).ravel()
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise ValueError("bounds is not a pair; pass (low, high), as numbers or arrays") from None
    low = like_gain(-np.inf if low is None else low, "bounds[0]", shape, infinite=True)
    high = like_gain(np.inf if high is None else high, "bounds[1]", shape, infinite=True)
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError("bounds leaves an entry no value; pass (low, high) with low <= high")
    return low, high
