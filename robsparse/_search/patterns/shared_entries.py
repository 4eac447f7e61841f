"""The bookkeeping of a quadratic model in which some entries belong to two groups."""

from __future__ import annotations

import numpy as np

from ..._numerics.support.arrays import Array


class SharedEntries:
    """Which entries of a block turn with each group. An entry is on only if both its groups are.

    `labels` and `second` hold each entry's groups, or -1; `groups` lists those that occur.
    """

    def __init__(self, labels: Array, second: Array) -> None:
        self.groups = np.setdiff1d([labels, second], -1)
        self._members = {}
        for group in self.groups.tolist():
            entries = np.flatnonzero((labels == group) | (second == group))
            partners = np.where(labels == group, second, labels)[entries]
            self._members[group] = entries, partners

    def turning(self, group: int, goes_on: bool, entry_on: Array, group_on: Array) -> Array:
        """The entries that go on or off if this group does."""
        entries, partners = self._members[group]
        if not goes_on:
            return entries[entry_on[entries]]
        return entries[~entry_on[entries] & ((partners < 0) | group_on[partners])]

    def changes(self, M: Array, v: Array, entry_on: Array, group_on: Array) -> Array:
        """The cost of switching each of `groups`: v' inv(M) v / 2 over the entries that turn."""
        squares = np.zeros(len(self.groups))
        for k, group in enumerate(self.groups.tolist()):
            part = self.turning(group, not group_on[group], entry_on, group_on)
            squares[k] = abs(v[part] @ np.linalg.solve(M[part[:, None], part], v[part]))
        return np.where(group_on[self.groups], 0.5, -0.5) * squares
