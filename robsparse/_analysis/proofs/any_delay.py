"""Stability for every delay, proved in exact arithmetic on the user's own numbers.

Cut the loop at its late links, and let L be the response around it. No delay puts a pole in the
closed right half-plane if L is stable, its gain is below one at every frequency above zero,
infinity included, and ``I - L(0)`` is regular. The gain may be exactly one at zero, where a delay
changes nothing. A proof with room for round-off cannot tell that from a gain a little above one.
"""

from __future__ import annotations

from fractions import Fraction
from math import lcm
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.sparse.csgraph import connected_components

from ..._models.plants.plant import Plant
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import polynomials
from ..._numerics.matrices.polynomials import rational, squared_modulus
from ..._numerics.support.arrays import Array
from ..cells.tree import CellWitness

_MOST_STATES = 16  # and as many late signals; the time grows with about the fifth power
_SAME = 1e-6  # how closely a stored L must match the rounded loop, to count as that loop's


class _Cut(NamedTuple):
    """L, from the constant terms up. In discrete time its variable is Tustin's."""

    numerators: Array  # shaped (terms, signals, signals)
    denominator: Array


def exact_witness(plant: Plant, closed: System, sys: Any, K: Any) -> CellWitness | None:
    """What proves stability for all delays, if this test can. `sys` and K are as the user's."""
    is_small = max(closed.matrices.B.shape) <= _MOST_STATES
    if plant.links is None or not (is_small and closed.channels.are_all_delays):
        return None
    routes = plant.links.late_entries(plant.K_ref)
    try:
        cut = _from_fractions(plant, routes, sys, K) or _from_matrices(plant, routes)
    except ZeroDivisionError:  # the prompt links alone make an ill-posed loop
        return None
    if cut is None:
        return None
    table = np.column_stack([cut.denominator, cut.numerators.reshape(len(cut.denominator), -1)])
    if plant.sampled:
        table = polynomials.bilinear(table)
    common = lcm(*(entry.denominator for entry in table.ravel()))
    whole = tuple(tuple(int(entry * common) for entry in row) for row in table)
    nothing = np.zeros(0, int)
    witness = CellWitness(nothing.reshape(0, 2), nothing, np.zeros(0), lateness=np.inf, loop=whole)
    return witness if bears_any_delay(closed, witness) else None


def bears_any_delay(closed: System, witness: CellWitness) -> bool:
    """Check such a witness, and that it is about this loop."""
    table, size = rational(witness.loop), len(closed.channels.of_row)
    if not closed.channels.are_all_delays or table.shape[1] != 1 + size**2:
        return False
    cut = _Cut(table[:, 1:].reshape(-1, size, size), table[:, 0])
    if not polynomials.is_hurwitz(cut.denominator):
        return False
    # Signals that do not both reach each other close no loop together.
    count, part = connected_components((cut.numerators != 0).any(axis=0), connection="strong")
    if not all(_is_small(cut, np.flatnonzero(part == k)) for k in range(count)):
        return False
    try:
        _closed_at(cut, Fraction(0))
    except ZeroDivisionError:
        return False
    return _describes(cut, closed)


def _is_small(cut: _Cut, own: Array) -> bool:
    """Whether the Frobenius norm of this block of L is below one above zero frequency.

    The signals are scaled to make that norm least at zero, if the block has rank one there.
    """
    L = cut.numerators[:, own][:, :, own]
    pairs = zip(L[0, 0], L[0, :, 0], strict=True)
    weights = [abs(out / back) if out and back else Fraction(1) for out, back in pairs]
    slack = squared_modulus(cut.denominator)
    for i, j in np.ndindex(L.shape[1:]):
        slack = slack - squared_modulus(L[:, i, j]) * (weights[i] / weights[j])
    return polynomials.is_positive_beyond_zero(slack)


def _closed_at(cut: _Cut, s: Fraction) -> Array:
    """``inv(I - L) L`` at a real point."""
    L = polyval(s, cut.numerators) / polyval(s, cut.denominator)
    return polynomials.inverse(rational(np.eye(len(L))) - L) @ L


def _describes(cut: _Cut, closed: System) -> bool:
    """Whether both close to one response, in the entries that no choice of units changes."""
    A, B, C, D = closed.feedback_path().continuous.matrices
    rate, sizes = closed.channels.delays[0], abs(np.linalg.eigvals(A))  # the delays are one unit
    for s in np.geomspace(sizes.min(), sizes.max(), 3):
        found = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D
        stated = _closed_at(cut, Fraction(s * rate)).astype(float)
        found, stated = (np.append(T.diagonal(), T * T.T) for T in (found, stated))
        if not np.allclose(found, stated, rtol=_SAME, atol=_SAME):
            return False
    return True


def _from_matrices(plant: Plant, routes: list[Array]) -> _Cut | None:
    """With the signals in the order of `Loop.with_delays`."""
    if plant.form is not None or plant.gains_are_rounded:
        return None
    K = plant.K_ref
    entering, reading = [], []
    for entries in routes:
        rows, columns, part = entries.any(axis=1), entries.any(axis=0), K * entries
        by_rows = rows.sum() <= columns.sum()
        entering.append(np.eye(len(K))[:, rows] if by_rows else part[:, columns])
        reading.append(part[rows] if by_rows else np.eye(K.shape[1])[columns])
    into, out = rational(np.hstack(entering)), rational(np.vstack(reading))
    prompt = rational(np.where(np.any(routes, axis=0), 0.0, K))
    A, B, C, D = plant.matrices.part(slice(-K.shape[1], None), slice(-len(K), None)).map(rational)
    W = polynomials.inverse(rational(np.eye(len(K))) - prompt @ D)
    gain, into = W @ prompt @ C, W @ into
    return _Cut(*polynomials.transfer(A + B @ gain, B @ into, out @ (C + D @ gain), out @ D @ into))


def _from_fractions(plant: Plant, routes: list[Array], sys: Any, K: Any) -> _Cut | None:
    """For one loop that is late as a whole. Realising a transfer function would round it."""
    ports, order = plant.partition, plant.order
    if not isinstance(K, ct.LTI) and not order:
        K = ct.ss([], [], [], plant.K_ref)
    is_one_loop = isinstance(sys, ct.LTI) and isinstance(K, ct.LTI) and K.issiso()
    if not is_one_loop or ports.reads_states:
        return None
    used, (rows, columns) = plant.K_ref != 0, np.indices(plant.K_ref.shape)
    if not any(np.array_equal(routes, [used & (side >= order)]) for side in (rows, columns)):
        return None
    fractions = _fraction(sys, ports.y[0], ports.u[0]), _fraction(K, 0, 0)
    numerator, denominator = (np.convolve(*pair) for pair in zip(*fractions, strict=True))
    numerator = np.trim_zeros(numerator, "b")
    if len(numerator) > len(denominator):
        return None
    numerator = np.append(numerator, rational(np.zeros(len(denominator) - len(numerator))))
    return _Cut(plant.sign * numerator.reshape(-1, 1, 1), denominator)


def _fraction(sys: ct.LTI, output: int, control: int) -> tuple[Array, Array]:
    if isinstance(sys, ct.TransferFunction):
        parts = sys.num[output][control], sys.den[output][control]
        numerator, denominator = (rational(np.array(part, float)[::-1]) for part in parts)
        while len(numerator) > 1 and numerator[0] == denominator[0] == 0:  # as in `realised`
            numerator, denominator = numerator[1:], denominator[1:]
        return numerator, denominator
    matrices = sys.A, sys.B[:, [control]], sys.C[[output]], sys.D[[output]][:, [control]]
    numerators, denominator = polynomials.transfer(*map(rational, matrices))
    return numerators.ravel(), denominator
