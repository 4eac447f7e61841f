"""Keeping a controller's states in the units that they have in the reference.

Scaling a state multiplies its row of ``[[Ak, Bk], [Ck, Dk]]`` and divides its column, and changes
no signal outside the controller. The search is therefore free to rescale it. Undoing that
gives the entries their meaning back: the one from a PI controller's integrator is ki again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._numerics.support.arrays import Array
from .structure import Structure


def in_reference_scales(K: Array, K_ref: Array, order: int, structure: Structure) -> Array:
    """The same controller, with one entry into or out of each state at the reference's value.

    States that a held entry of Ak joins are scaled together. A state keeps its scale if the
    reference's would take an entry out of its bounds.
    """
    if not order:
        return K
    held = (structure.low == structure.high) & structure.forced
    count, cluster = connected_components(held[:order, :order], directed=False)
    pending = [np.flatnonzero(cluster == label) for label in range(count)]
    by_output = _is_scaled_by_output(K_ref, order)
    settled = np.zeros(order, bool)

    def side(states: Array, M: Array) -> Array:
        """In the transposed controller, a state's outputs are its inputs."""
        return M.T if by_output[states].all() else M

    def is_ready(states: Array) -> bool:
        shared = side(states, K)[states] * side(states, K_ref)[states] != 0
        return bool(shared[:, order:].any() or shared[:, :order][:, settled].any())

    while pending:
        # First the states that are tied, as in the reference, to a signal whose unit is final.
        states = pending.pop(next((k for k, each in enumerate(pending) if is_ready(each)), 0))
        scaled = side(states, _rescaled(side(states, K), side(states, K_ref), states, settled))
        if np.array_equal(structure.clip(scaled), scaled):
            K = np.ascontiguousarray(scaled)
        settled[states] = True
    return K


def _is_scaled_by_output(K_ref: Array, order: int) -> Array:
    """For each state, whether the reference gives it the unit of a control.

    A PI controller is ``ss(0, 1, ki, kp)`` or ``ss(0, ki, 1, kp)``, and it is the 1 that must
    stay. A state with a lone 1 on both sides, or on neither, follows the majority.
    """
    enters, leaves = (
        (np.count_nonzero(M, axis=1) == 1) & (abs(M).max(axis=1) == 1)
        for M in (K_ref[:order, order:], K_ref[order:, :order].T)
    )
    return np.where(enters == leaves, leaves.sum() > enters.sum(), leaves)


def _rescaled(K: Array, K_ref: Array, states: Array, settled: Array) -> Array:
    """K with these states scaled by one factor, which restores their main input."""
    order = len(settled)
    known = np.pad(settled, (0, K.shape[1] - order), constant_values=True)
    own, wanted = K[states] * known, K_ref[states] * known
    overlap = abs(own * wanted)
    if overlap[:, order:].any():  # a measurement says more about units than another state
        overlap[:, :order] = 0
    if overlap.any():
        row, column = np.unravel_index(overlap.argmax(), own.shape)
        target = wanted[row, column]
    else:  # the states have other inputs now; the largest takes the place of the largest
        row, column = np.unravel_index(abs(own).argmax(), own.shape)
        target = wanted.flat[abs(wanted).argmax()]
    if not (target and own[row, column]):
        return K
    factor = target / own[row, column]
    scaled = K.copy()
    scaled[states] *= factor
    scaled[:, states] /= factor
    scaled[np.ix_(states, states)] = K[np.ix_(states, states)]
    scaled[states[row], column] = target
    return scaled + 0.0  # without negative zeros


def mixing_entries(K_ref: Array, order: int, sampled: bool) -> Array:
    """The entries that would turn the integrator of one signal into that of a mixture.

    Without them, the gains on a PI controller's integrators are its matrix ki.
    """
    mixing = np.zeros(K_ref.shape, bool)
    moves = K_ref[:order, :order] - sampled * np.eye(order)
    for state, by_output in enumerate(_is_scaled_by_output(K_ref, order)):
        K, A, entries = (M.T if by_output else M for M in (K_ref, moves, mixing))
        if not A[state].any() and np.count_nonzero(K[state, order:]) == 1:
            entries[state, order:] = K[state, order:] == 0
    return mixing


def with_anchored_states(structure: Structure, K_ref: Array, order: int) -> Structure:
    """The gains in which no limit on a controller's gain can be evaded by scaling its state.

    The entry that sets such a state's unit may shrink but not grow. If the limit keeps the gain
    away from zero, that entry stays as it is.
    """
    if not order:
        return structure
    low = structure.low.copy()
    high = structure.high.copy()
    limited = (np.isfinite(low) & (low != 0)) | (np.isfinite(high) & (high != 0))
    arrays = K_ref, low, high, limited, structure.forced
    for state, by_output in enumerate(_is_scaled_by_output(K_ref, order)):
        K, lower, upper, is_limited, is_forced = (M.T if by_output else M for M in arrays)
        entry = state, order + abs(K[state, order:]).argmax()
        value = K[entry]
        if value and is_limited[order:, state].any() and lower[entry] <= value <= upper[entry]:
            least = value if is_forced[order:, state].any() else 0.0
            lower[entry] = max(lower[entry], min(least, value))
            upper[entry] = min(upper[entry], max(least, value))
    return replace(structure, low=low, high=high)
