"""Marginal modes that z cannot see, such as a grid's common angle, and the test that admits one.

No proof of stability exists for a loop with such a mode, so the plant is analysed with the mode's
pole moved inside. That changes nothing from d to z if the mode ``(x, u, y)`` satisfies

    A x + B u = pole x,    y = Cy x + Dyu u,    u = K y,    z = 0,    v = 0,

where v is what the uncertainty reads. Rounded numbers seldom satisfy these exactly. So they are
an assumption, which every printout names. Each equation is judged beside its own terms, and so
the verdict does not depend on units, on a fast pole elsewhere, or on another hidden mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.support.tables import some

# Whatever bears on the stability of the judged loop must cancel to round-off.
ROUND_OFF = 4096 * EPS
# z and the reference are only the yardstick. A Riccati equation with such a mode, or the root of
# a singular weight, leaves the root of the round-off in them.
YARDSTICK = 1e-6


class HiddenMarginalModes(NamedTuple):
    """Hidden marginal modes. ``A - V W`` has them stable, and the other poles unchanged."""

    V: Array  # (states, modes): a basis of them
    W: Array  # (modes, states)
    y: Array  # a column for each mode or complex pair: what the measurements read of it
    u: Array  # and what a gain must make of that, for the mode to stay as it is
    misfit: float = YARDSTICK  # the largest sum that is taken as zero, over its terms

    def are_kept_by(self, K: Array) -> bool:
        return bool((misfits(K @ self.y - self.u, abs(K) @ abs(self.y)) <= ROUND_OFF).all())

    def kept(self, K: Array) -> Array:
        """The nearest gain on K's pattern that keeps them, where there is one."""
        y, u = (np.hstack([M.real, M.imag]) for M in (self.y, self.u))
        K = K.copy()
        rows = list(zip(K, u, strict=True))
        for row, wanted in rows + rows:  # the second pass removes the round-off of the first
            sizes = abs(row)
            terms = sizes @ abs(y)
            read = terms > 0
            equations = (y.T * sizes)[read] / terms[read, None]
            if read.any():
                row -= sizes * la.lstsq(equations, (row @ y - wanted)[read] / terms[read], 1e-9)[0]
                row[abs(row) < 1e-9 * sizes] = 0
        return K

    def in_words(self, states: Sequence[str], blind: str = "z") -> str:
        names = some(list(compress(states, np.ravel(self.V.any(axis=1)))), 3)
        return (
            f"assumed: marginal modes that {blind} cannot see drift freely "
            f"({len(self.W)}, in {names}); "
            f"sums that cancel to {max(self.misfit, EPS):.0e} of their terms are taken as zero"
        )


def misfits(sums: Array, terms: Array) -> Array:
    """Each sum over its terms: the relative change in its coefficients that makes it zero."""
    return np.divide(abs(sums), terms, out=np.where(sums == 0, 0.0, np.inf), where=terms > 0)


class ModeEquations:
    """The equations above, as ``matrix @ [x; u; y] = [pole x; 0]``, with each row's tolerance."""

    def __init__(self, plant: Matrices, K: Array, z: int, gain_tolerance: float) -> None:
        """For a plant from u to ``[z; v; y]``, with this many rows of z."""
        A, B, C, D = plant
        m, q = K.shape
        self.states = len(A)
        self.controls = m
        self.matrix = np.block(
            [
                [A, B, np.zeros((len(A), q))],
                [C, D, -np.eye(len(C), q, q - len(C))],
                [np.zeros((m, len(A))), -np.eye(m), K],
            ]
        )
        rows = len(A), z, len(C) - z, m
        self.tolerance = np.repeat([ROUND_OFF, YARDSTICK, ROUND_OFF, gain_tolerance], rows)

    def misfits(self, mode: Array, pole: complex, earlier: Array, coupling: Array) -> Array:
        """For a mode that may drive the `earlier` ones, as a velocity drives a position."""
        n = self.states
        sums, terms = self.matrix @ mode, abs(self.matrix) @ abs(mode)
        sums[:n] -= pole * mode[:n] + earlier[:n] @ coupling
        terms[:n] += abs(pole * mode[:n]) + abs(earlier[:n]) @ abs(coupling)
        return misfits(sums, terms)
