"""The inequality that bounds a response over a cell, and the trusted check of its multipliers.

A scalar block has vectors p and q that point the same way (see `sectors`). So ``Re(p* Z q) >= 0``
for every Z with a positive Hermitian part that mixes only that block's channels. (That part and
the rest are the D and G of mu-analysis.) A matrix Delta has ``e (|v|^2 - |w|^2) >= 0`` instead.
Then Delta leaves no pole at this frequency, and ``|z|^2 <= d* Y d``, if

    Phi = |z|^2 + those terms - d* Y d < 0    for all d and w.
"""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import Multiplier
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import TINY
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import adjoint
from .barrier import Inequalities, Pattern, eliminated, hermitian
from .goals import Goal
from .response import middle_of
from .sectors import Sectors

_CLEAR = 1e-7  # how far Y is put above Phi, so that a Y of low rank passes its check
# The product of two quadratic Bernstein polynomials i and j, in the quartic ones.
_QUARTIC = (np.add.outer(range(3), range(3)).ravel() == np.arange(5)[:, None]) * (
    np.outer([1, 2, 1], [1, 2, 1]).ravel() / np.array([[1], [4], [6], [4], [1]])
)


class Layout:
    """Where each signal lies in a response N from ``[d; w]`` to ``[z; v]``, and Phi for that N.

    Blocks that may vary in time come first. Their multipliers are folded in, so their v counts as
    z. Constant matrices follow, and the scalar blocks (real parameters and delays) come last.
    A cell's multipliers are one row x: the entries of Z as in `pattern`, then each matrix's e.
    """

    def __init__(self, shape: tuple[int, ...], channels: Channels) -> None:
        columns, rows = channels.of_column, channels.of_row
        common, per_band, sector = map(channels.take, Multiplier)
        self.outputs, self.size = shape
        self.d = self.size - len(columns)
        self.z = self.outputs - len(rows) + int(common[rows].sum())
        # The scalar block of each scalar channel; the matrix block of each other w, and v.
        self.owner = owner = np.unique(columns[sector[columns]], return_inverse=True)[1]
        self.blocks = of_w, of_v = columns[per_band[columns]], rows[per_band[rows]]
        shared = np.nonzero(owner[:, None] == owner)
        self.pattern = Pattern(shared[0], shared[1], len(owner))
        self.real = slice(self.z + len(of_v), None)  # the rows of the scalar blocks
        self.picks_w = np.eye(self.size)[self.size - len(owner) :]  # their w, from [d; w]
        # Masks: of the columns that may vary, and of each matrix's rows and columns.
        first = self.d + int(common[columns].sum())
        self.varying = np.isin(np.arange(self.size), range(self.d, first)).astype(float)
        matrices = np.unique(of_v)[:, None]
        self.matrix_rows = matrices == of_v
        self.matrix_columns = np.pad(matrices == of_w, [(0, 0), (first, len(owner))])
        self.unknowns = self.pattern.count + len(matrices)

    def inequalities(self, N: Array, sectors: Sectors) -> Inequalities:
        """Phi without Y, in floating point, at responses shaped (cells, points, rows, columns)."""
        Nz, Nv = N[:, :, : self.z], N[:, :, None, self.z : self.real.start]
        dense = adjoint(Nv) @ (Nv * self.matrix_rows[:, :, None])
        dense = dense - self.matrix_columns[:, :, None] * np.eye(self.size)
        base = adjoint(Nz) @ Nz - np.diag(self.varying)
        return Inequalities(
            base, dense, *sectors.pair(N[:, :, self.real], self.picks_w, self.owner)
        )

    def proved(self, arcs: Ball, sectors: Sectors, x: Array, goal: Goal) -> Array:
        """The measure of Y that the multipliers prove along each arc; infinite if none."""
        Phi, valid = self._control_points(arcs, sectors, x)
        return np.where(valid, self._least_level(Phi, goal), np.inf)

    def _control_points(self, arcs: Ball, sectors: Sectors, x: Array) -> tuple[Ball, Array]:
        """Five matrices whose convex hull holds ``T* Phi T`` without Y; whether x is admissible.

        The change of variables T is a guess. It leaves d as it is, so any T gives a true bound.
        """
        d, size = self.d, self.size
        Z, e = self.pattern.matrix(x), x[:, self.pattern.count :]
        # With Z's Hermitian part factored out, an error grows only with the root of its size.
        own = self.owner[:, None] == self.owner
        root = adjoint(balls.cholesky(hermitian(Z))[0]) * own
        inverse = np.linalg.inv(root)
        Z = np.nan_to_num(adjoint(inverse) @ Z @ inverse) * own
        valid = balls.is_positive(balls.rounded(hermitian(Z[:, 0]))) & (e > 0).all(axis=1)
        # In variables that make Phi about diag(Y, -I), errors count for what they can do.
        lmis = self.inequalities(middle_of(arcs), sectors)
        W, Xi, _, _ = eliminated(lmis.base + lmis.linear(self.pattern, x), d)
        T = np.nan_to_num(np.concatenate([Xi, W], axis=-1))
        N = arcs @ T
        v, w = root @ N[:, :, self.real], balls.exact(root) @ T[:, :, size - Z.shape[-1] :]
        p, q = sectors.pair(v, w, self.owner)
        rows = np.hstack([np.ones((len(x), self.z)), e @ self.matrix_rows])[:, None, :, None]
        columns = (self.varying + e @ self.matrix_columns)[:, None, :, None]
        outputs = N[:, :, : self.real.start]
        # Phi is the Hermitian part of left* right, less the terms in w alone.
        left = balls.block([[outputs], [p]])
        right = balls.block([[outputs * rows], [Z @ q]])
        if sectors.leak.any():  # some delay's phase goes all the way round
            leaked = balls.exact(Z) @ (v * sectors.leak[:, None, self.owner, None])
            left, right = balls.block([[left], [v]]), balls.block([[right], [leaked]])
            inside = sectors.needs_disc[:, self.owner]
            G = np.where(
                inside[:, :, None] & inside[:, None], hermitian(1j * Z[:, 0]), np.eye(Z.shape[-1])
            )
            valid &= balls.is_positive(balls.rounded(G))
        F = left.H[:, :, None] @ right[:, None]
        # Phi along the arc is a quartic, and lies in the convex hull of its five control points.
        Phi = (balls.rounded(_QUARTIC) @ F.reshape(len(x), 9, -1)).reshape(len(x), 5, size, size)
        Phi = Phi - adjoint(T) @ (balls.exact(T) * columns)
        return (Phi + Phi.H) * 0.5, valid

    def _least_level(self, Phi: Ball, goal: Goal) -> Array:
        """Guess Y as a Schur complement, and measure it if ``Phi < diag(Y, 0)`` is then proved."""
        d, size = self.d, self.size
        level = abs(Phi.mid[..., :d, :d]) + Phi.rad[..., :d, :d]
        level = level.max(axis=(-1, -2), initial=TINY) + (Phi.size[..., d:, :d] ** 2).sum(
            axis=(-1, -2)
        )
        scale = np.where(np.arange(size) < d, level[..., None], 1.0)
        # Phi is below `above`, which must then be clearly below Y.
        room = np.nan_to_num(1.001 * balls.dominating_diagonal(Phi.rad, scale), nan=np.inf)
        above = balls.exact(Phi.mid) + room[..., None] * np.eye(size)
        safe = np.nan_to_num(above.mid, posinf=0) + _CLEAR * scale[..., None] * np.eye(size)
        _, _, Y, feasible = eliminated(safe, d)
        value = goal.measure(np.where(feasible[..., None, None], Y, 0)) * (1 + 1e-10)
        Y = hermitian(Y) if goal == Goal.H2 else value[:, None, None, None] * np.eye(d)
        padded = np.zeros(Phi.shape, Y.dtype)
        padded[..., :d, :d] = Y
        holds = feasible & balls.is_positive(padded - above)
        return np.where(holds.all(axis=1), value, np.inf)
