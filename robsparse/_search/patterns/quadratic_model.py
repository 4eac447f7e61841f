"""A quadratic model of the cost in which groups of entries are switched on and off.

This is stepwise regression's sweep operator. For the active set S and the rest N, a block holds

    M = [-inv(H_SS), inv(H_SS) H_SN; ', H_NN - H_NS inv(H_SS) H_SN],

and v, which is the best gain on S and the downhill slope on N. Switching entry k, either way and
with the others compensating, changes the cost by -v_k^2 / (2 M_kk).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from ..._models.controllers.structure import Structure
from ..._numerics.support.arrays import Array
from ..._numerics.support.workers import together
from ..costs.curvature import Hessian
from .shared_entries import SharedEntries

_RIDGES = (1e-10, 1e-7, 1e-4, 1e-1)  # on H's unit diagonal; the first that makes it definite
_STRETCH = 4096  # groups that share a running minimum


class _Block:
    """M and v for the entries `index` of the flattened gain, scaled so that H has a unit diagonal.

    `on` marks the active entries, and `changes` is always this block's part in the cost of
    switching each of its `groups`. `natural` is the least curvature that an entry is given.
    """

    def __init__(
        self,
        index: Array,
        labels: Array,
        H: Array,
        on: Array,
        K: Array,
        g: Array,
        natural: Array,
        damping: float,
        second: Array | None,
        group_on: Array,
    ) -> None:
        self._shared = None if second is None else SharedEntries(labels, second[index])
        self.index, self.labels, self.on = index, labels, on
        self.scale = np.sqrt(np.maximum(H.diagonal(), natural))
        H, self._ridge = _definite(H / np.outer(self.scale, self.scale), damping)
        S, N = np.flatnonzero(on), np.flatnonzero(~on)
        self.M, self.v = np.asfortranarray(H), -g / self.scale
        if len(S):
            inverse = np.triu(lapack.dpotri(lapack.dpotrf(H[np.ix_(S, S)])[0])[0])
            inverse += np.triu(inverse, 1).T
            coupling = H[np.ix_(S, N)]
            solved = inverse @ coupling
            self.M[np.ix_(N, N)] -= coupling.T @ solved
            self.M[np.ix_(S, S)] = -inverse
            self.M[np.ix_(S, N)], self.M[np.ix_(N, S)] = solved, solved.T
            # K is taken as the best gain on S: what slope is left there is noise from the kinks.
            self.v[N] -= solved.T @ self.v[S]
            self.v[S] = (K * self.scale)[S]

        # The groups present, by their number of entries here.
        order = np.argsort(labels, kind="stable")
        names, first, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        self._parts = [
            order[first[(sizes == size) & (names >= 0), None] + np.arange(size)]
            for size in np.unique(sizes[names >= 0])
        ]
        self.groups = labels[np.concatenate([part[:, 0] for part in self._parts] or [S[:0]])]
        self.groups = self._shared.groups if self._shared else self.groups
        self.changes = self._changes(group_on)
        self.swaps: dict[int, dict[tuple[int, int], float]] = {}  # so many of the best, once found

    def copy(self) -> _Block:
        twin = copy.copy(self)
        twin.M, twin.v, twin.on = self.M.copy(order="F"), self.v.copy(), self.on.copy()
        return twin

    def pivots(self) -> Array:
        """M's diagonal, kept on its proper side of zero."""
        floor = self._ridge / 2
        return np.where(self.on, -1, 1) * np.maximum(abs(self.M.diagonal()), floor)

    def switch(self, group: int, group_on: Array) -> None:
        """Switch a group, to the state that `group_on` already shows."""
        self.swaps = {}
        if self._shared:
            turning = self._shared.turning(group, group_on[group], self.on, group_on)
        else:
            turning = np.flatnonzero(self.labels == group)
        for k in turning:
            size = max(abs(self.M[k, k]), self._ridge / 2)
            pivot = -size if self.on[k] else size
            column, value = self.M[:, k].copy(), self.v[k]
            blas.dger(-1 / pivot, column, column, a=self.M, overwrite_a=1)
            self.M[k] = self.M[:, k] = column / size
            self.v -= column * (value / pivot)
            self.M[k, k], self.v[k], self.on[k] = -1 / pivot, value / size, not self.on[k]
        self.changes = self._changes(group_on)

    def _changes(self, group_on: Array) -> Array:
        """This block's part in the cost of switching each of `groups`."""
        if self._shared:
            return self._shared.changes(self.M, self.v, self.on, group_on)
        found = [np.zeros(0)]
        for part in self._parts:
            v = self.v[part]
            if part.shape[1] == 1:
                size = np.maximum(abs(self.M.diagonal()[part[:, 0]]), self._ridge / 2)
                squares = v[:, 0] ** 2 / size
            else:
                M = self.M[part[:, :, None], part[:, None, :]]
                squares = abs((v * np.linalg.solve(M, v[:, :, None])[:, :, 0]).sum(axis=1))
            found.append(np.where(self.on[part[:, 0]], 0.5, -0.5) * squares)
        return np.concatenate(found)


def _definite(H: Array, damping: float) -> tuple[Array, float]:
    """H with the least ridge that makes it positive definite, and that ridge."""
    for ridge in np.maximum(_RIDGES, damping):
        np.fill_diagonal(H, 1 + ridge)
        if np.isfinite(H).all() and lapack.dpotrf(H)[1] == 0:
            return H, ridge
    return np.eye(len(H)), ridge


class _Least:
    """The place of the least of many numbers, of which a few neighbours change at a time."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self._minima = np.minimum.reduceat(values, np.arange(0, len(values), _STRETCH))

    def __call__(self) -> int:
        start = _STRETCH * int(self._minima.argmin())
        return start + int(self._values[start : start + _STRETCH].argmin())

    def changed(self, places: Array) -> None:
        for k in range(places.min() // _STRETCH, places.max() // _STRETCH + 1):
            self._minima[k] = self._values[k * _STRETCH : (k + 1) * _STRETCH].min()


class QuadraticModel:
    """The model over the entries in `support`, of which those in `active` are on.

    A large gain's model is block diagonal, with blocks that keep its cost within O(n^3) and its
    memory within O(n^2). A group may span several blocks, its homes. Groups outside the support,
    and those that the bounds keep from zero, are locked.
    """

    def __init__(
        self,
        curvature: Hessian,
        structure: Structure,
        K: Array,
        gradient: Array,
        active: Array,
        support: Array,
        states: int,
        damping: float = 0.0,
    ) -> None:
        self._shape = K.shape
        labels, total = structure.labels.ravel(), structure.total
        second = None if structure.also is None else structure.also.ravel()
        self.prices = np.ones(total) if structure.prices is None else structure.prices[:total]
        # An entry that the cost cannot feel still gets some curvature.
        diagonal = np.maximum(np.nan_to_num(curvature.diagonal()), 0)
        natural = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0).ravel()
        self._blocks: list[_Block] = []
        self._homes: dict[int, list[int]] = {}
        self._change, self._on = np.zeros(total), np.zeros(total, bool)
        self._on[structure.groups_in(active)] = True

        def built(index: Array) -> _Block:
            H = curvature.block(*np.unravel_index(index, K.shape))
            on, k, g, least = (values.ravel()[index] for values in (active, K, gradient, natural))
            return _Block(index, labels[index], H, on, k, g, least, damping, second, self._on)

        pieces = (partial(built, index) for index in _partition(support, states))
        for block in together(pieces, worthwhile=states >= 100):
            for group in block.groups.tolist():
                self._homes.setdefault(group, []).append(len(self._blocks))
            self._blocks.append(block)
            self._change[block.groups] += block.changes
        self._locked = np.ones(total, bool)
        self._locked[structure.groups_in(support)] = False
        self._locked[structure.groups_in(structure.forced)] = True
        self._singles = (
            second is None and len(self._homes) == (structure.labels[support] >= 0).sum()
        )
        self._owned = set(range(len(self._blocks)))

    def copy(self) -> QuadraticModel:
        """A copy that shares each block until it changes it."""
        twin = copy.copy(self)
        twin._blocks, twin._change, twin._on = [*self._blocks], self._change.copy(), self._on.copy()
        twin._owned, self._owned = set(), set()
        return twin

    def switch(self, group: int) -> float:
        """Switch a group on or off, and return the change in cost."""
        change = float(self._change[group])
        self._on[group] = not self._on[group]
        for home in self._homes[group]:
            if home not in self._owned:
                self._blocks[home] = self._blocks[home].copy()
                self._owned.add(home)
            block = self._blocks[home]
            self._change[block.groups] -= block.changes
            block.switch(group, self._on)
            self._change[block.groups] += block.changes
        return change

    def switched(self, groups: Iterable[int]) -> QuadraticModel:
        twin = self.copy()
        for group in groups:
            twin.switch(group)
        return twin

    def _switchable(self, on: bool) -> Array:
        return (self._on == on) & ~self._locked

    def changes(self, *, on: bool) -> Array:
        """The cost of switching each group that is now on, or off; infinite for the others."""
        return np.where(self._switchable(on), self._change, np.inf)

    def ranked(self, *, on: bool, useful: float = np.inf) -> list[int]:
        """The groups now on, or off, by their cost for each unit of price, up to `useful` units."""
        groups = np.flatnonzero(self._switchable(on))
        rates = self._change[groups] / np.clip(self.prices[groups], 1e-300, useful)
        return groups[np.argsort(rates, kind="stable")[: np.isfinite(rates).sum()]].tolist()

    def greedy(self, amount: float, *, on: bool, limit: float = np.inf) -> tuple[list[int], float]:
        """Switch groups that are on, or off, within a price of `amount` and a cost of `limit`."""
        prices = np.maximum(self.prices, 1e-300)
        rates, total, amount = self.changes(on=on) / prices, 0.0, amount * (1 + 1e-12)
        switched: list[int] = []
        least = _Least(rates)
        while len(rates):
            group = least()
            if not np.isfinite(rates[group]):
                break
            if prices[group] > amount:
                if on:  # dearer groups would go in its place
                    break
                rates[prices > amount] = np.inf
                least = _Least(rates)
                continue
            if switched and total + self._change[group] > limit:
                break
            total += self.switch(group)
            switched.append(group)
            rates[group], amount = np.inf, amount - prices[group]
            for home in self._homes[group]:
                near = self._blocks[home].groups
                rates[near] = np.where(
                    rates[near] < np.inf, self._change[near] / prices[near], np.inf
                )
                least.changed(near)
        return switched, total

    def swaps(self, count: int) -> list[tuple[float, int, int]]:
        """The most promising exchanges, as (change in cost, group out, group in)."""
        outs, ins = self.ranked(on=True), self.ranked(on=False)
        few = int(count**0.5) + 1
        found = {(i, j): self._change[i] + self._change[j] for i in outs[:few] for j in ins[:few]}
        if self._singles:
            for block in self._blocks:
                if count not in block.swaps:
                    block.swaps[count] = self._swaps_within(block, count)
                found.update(block.swaps[count])
        else:
            for i in outs[: 2 * count] if ins else ():  # each takes a sweep
                after = self.switched([i]).changes(on=False)
                after[i] = np.inf
                for j in np.argsort(after)[: min(2, len(ins))].tolist():
                    found[i, j] = self._change[i] + after[j]
        return sorted((float(change), i, j) for (i, j), change in found.items())[:count]

    def _swaps_within(self, block: _Block, count: int) -> dict[tuple[int, int], float]:
        """The best exchanges of single entries: two sweeps, in closed form for all pairs."""
        movable = (block.labels >= 0) & ~self._locked[block.labels]
        S, N = np.flatnonzero(block.on & movable), np.flatnonzero(~block.on & movable)
        pivots, M = block.pivots(), block.M[np.ix_(S, N)]
        ratio = M / pivots[S, None]
        slope, pivot = block.v[N] - ratio * block.v[S, None], pivots[N] - ratio * M
        change = -(block.v[S, None] ** 2 / pivots[S, None] + slope**2 / pivot) / 2
        if not change.size:
            return {}
        best = np.argpartition(change.ravel(), min(count, change.size) - 1)[:count]
        return {
            (int(block.labels[S[i]]), int(block.labels[N[j]])): change[i, j]
            for i, j in zip(*np.unravel_index(best, change.shape), strict=True)
        }

    def optimum(self) -> tuple[Array, Array]:
        """The model's best gain, and its pattern."""
        K, active = np.zeros(self._shape), np.zeros(self._shape, bool)
        for block in self._blocks:
            K.flat[block.index] = np.where(block.on, block.v / block.scale, 0)
            active.flat[block.index] = block.on
        return K, active

    def inverse(self) -> Callable[[Array], Array]:
        """The inverse Hessian, as a function on the active entries in row order."""
        pieces, start = [], 0
        for block in self._blocks:
            S = np.flatnonzero(block.on)
            inverse = block.M[np.ix_(S, S)] / -np.outer(block.scale[S], block.scale[S])
            pieces.append((slice(start, start + len(S)), inverse))
            start += len(S)
        return lambda g: np.concatenate([g[:0], *(inverse @ g[part] for part, inverse in pieces)])


def _partition(support: Array, states: int) -> list[Array]:
    """The support's flat indices in order, cut between rows wherever the rows are short enough."""
    size = max(int(support.sum()), 1)
    flops, numbers = max(30 * states**3, 3e7), max(50 * states**2, 1e6)  # for all blocks together
    longest = int(np.clip(min((flops / size) ** 0.5, numbers / size), 8, 512))
    blocks: list[Array] = []
    for i, row in enumerate(support):
        index = i * len(row) + np.flatnonzero(row)
        if blocks and len(blocks[-1]) + len(index) <= longest:
            blocks[-1] = np.concatenate([blocks[-1], index])
        elif len(index):
            blocks += np.array_split(index, -(-len(index) // longest))
    return blocks
