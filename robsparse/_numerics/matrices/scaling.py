"""Units for time, states, inputs and outputs in which a system is well scaled.

The choice does not depend on the units that the system came in. Each factor is a power of two,
so changing units adds no round-off.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # more than any underflow loses, and less than anything that matters once scaled


@dataclass(frozen=True, eq=False)
class Units:
    """How a scaled system G' relates to the user's: ``G(s) = d z G'(s / rate)``, ``x = x x'``."""

    rate: float
    x: Array
    d: float
    z: float
    share: float = 1.0  # a further factor on z, kept apart because the product may underflow

    @property
    def hinf(self) -> float:
        return self.d * self.z * self.share

    @property
    def h2(self) -> float:
        return self.hinf * self.rate**0.5


def power_of_two(value: float) -> float:
    """The power of two nearest to a size; 1 for a size of zero."""
    return float(2.0 ** np.round(np.log2(value))) if value > 0 else 1.0


def norm(matrix: Array) -> float:
    """The Frobenius norm, even where the entries' squares would underflow."""
    top = float(abs(matrix).max(initial=0))
    return top and top * float(np.linalg.norm(matrix / top))


def size_of(matrix: Array) -> float:
    """The power of two nearest to a matrix's norm."""
    return power_of_two(norm(matrix))


def row_sizes(matrix: Array) -> Array:
    """`size_of` each row."""
    norms = np.hypot.reduce(abs(matrix), axis=1, initial=0)
    return np.exp2(np.round(np.log2(np.where(norms > 0, norms, 1))))


def rescaled(M: Array, times: Sequence[Any] = (), over: Sequence[Any] = ()) -> Array:
    """M times and over powers of two. An entry that would underflow is kept at `TINY`."""
    exponent = sum(np.frexp(f)[1] - 1 for f in times) - sum(np.frexp(f)[1] - 1 for f in over)
    scaled = np.ldexp(M, exponent)
    return np.where(abs(scaled) < TINY, np.sign(M) * TINY, scaled)


def typical_rate(A: Array) -> float:
    """The median pole frequency."""
    return float(np.median(abs(np.linalg.eigvals(A)))) or 1.0


def choose_units(rate: float, scales: Array, B: Array, C: Array) -> Units:
    """Units near the states' `scales` that make `rate`, B and C of order one."""
    x = np.exp2(np.round(np.log2(scales)))
    rate = power_of_two(rate**0.5) ** 2
    return Units(rate, x, size_of(B / x[:, None] / rate), size_of(C * x))


def balance(sizes: Array, B: Array, C: Array) -> Array:
    """State scales that even out what flows into and out of each state.

    LAPACK's balancing ignores B and C and leaves one-way couplings as they are, so its answer
    depends on the units it is given. Here inputs and outputs are one more node of the graph.
    """
    n = len(sizes)
    G = np.zeros((n + 2, n + 2))
    G[:n, :n] = sizes
    G[:n, n] = abs(B).max(axis=1, initial=0)
    G[n + 1, :n] = abs(C).max(axis=0, initial=0)
    np.fill_diagonal(G, 0)

    # The start brings the logarithms of the couplings nearest to zero, whatever the units.
    edges = G > 0
    logs = np.log(G, out=np.zeros_like(G), where=edges)
    links = edges.astype(float) + edges.T
    laplacian = np.diag(links.sum(axis=1) + 1e-10) - links
    x = np.exp(np.linalg.solve(laplacian, logs.sum(axis=1) - logs.sum(axis=0)))[:n]

    # Osborne's sweeps, on all states at once and therefore damped.
    for _ in range(200):
        M = (G[:n, :n] * x / x[:, None]) ** 2
        b = G[:n, n] / x
        c = G[n + 1, :n] * x
        inflow = M.sum(axis=1) + (b / (b.max() or 1)) ** 2
        outflow = M.sum(axis=0) + (c / (c.max() or 1)) ** 2
        step = (np.where(inflow > 0, inflow, 1) / np.where(outflow > 0, outflow, 1)) ** 0.15
        x *= step
        if abs(np.log(step)).max() < 0.01:
            break
    return x / np.exp(np.log(x).mean())
