"""Entries of a gain that must be equal, or opposite, and the free numbers that are left."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._numerics.support.arrays import Array, like_gain
from .structure import Structure


def tie_matrix(ties: Any, structure: Structure) -> Array:
    """T, with one column of 0 and +-1 for each free number: the flattened gain is ``T @ numbers``.

    Entries that are tied to one that must be zero have no free number.
    """
    labels = like_gain(0 if ties is None else ties, "ties", structure.low.shape).ravel()
    if (labels != np.round(labels)).any():
        raise ValueError("ties has fractions; label each entry with a whole number, or 0 if untied")
    own = np.where(labels != 0, abs(labels), -1 - np.arange(labels.size))
    sets = np.unique(own, return_inverse=True)[1]
    T = np.where(labels < 0, -1.0, 1.0)[:, None] * (sets[:, None] == np.arange(sets.max() + 1))
    low, high = _limits(T, structure)
    if (low > high).any():
        raise ValueError("ties joins entries whose bounds share no value; relax one or the other")
    return T[:, (low != 0) | (high != 0)]


def _limits(T: Array, structure: Structure) -> tuple[Array, Array]:
    low, high = structure.low.reshape(-1, 1), structure.high.reshape(-1, 1)
    least = np.select([T > 0, T < 0], [low, -high], -np.inf)
    most = np.select([T > 0, T < 0], [high, -low], np.inf)
    return least.max(axis=0), most.min(axis=0)


def tied_structure(T: Array, structure: Structure) -> Structure:
    """The structure of the free numbers, as one row.

    Groups with tied entries become one, whose price is the sum of theirs.
    """
    members = T != 0
    layers = [structure.labels] if structure.also is None else [structure.labels, structure.also]
    by_number = [np.where(members, layer.reshape(-1, 1), -1) for layer in layers]
    leaders = [labels.max(axis=0) for labels in by_number]
    joined = [
        np.array([labels[labels >= 0], np.broadcast_to(leader, labels.shape)[labels >= 0]])
        for labels, leader in zip(by_number, leaders, strict=True)
    ]
    ends, total = np.hstack(joined), structure.total
    graph = coo_array((np.ones(ends.shape[1]), ends), shape=(total, total))
    merged = connected_components(graph, directed=False)[1]
    prices = np.ones(total) if structure.prices is None else structure.prices[:total]
    prices = np.bincount(merged, prices)
    is_plain = structure.prices is None and (prices == 1).all()
    labels, *second = (np.append(merged, -1)[leader][None] for leader in leaders)
    low, high = _limits(T, structure)
    return Structure(
        low[None],
        high[None],
        labels,
        structure.unit,
        prices=None if is_plain else prices,
        second=second[0] if second else None,
    )
