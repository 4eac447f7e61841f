"""The trusted bound on the H2 norm over a box of real parameters, with no integral over frequency.

The Lyapunov equation is linear, and the parameters reach it only through the covariance of v with
the state. So the squared norm is itself a linear fractional form, with no dynamics:

    f = f0 + c' Delta inv(I - M Delta) b.

On a cell, f is a known quadratic and a remainder of third order. This bounds f only where the
system is stable, which must be proved apart. A constant matrix block counts as an error in the
form, which suits a small one.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._models.scaled.kinds import REAL
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball, exact
from ..._numerics.matrices.scaling import EPS, TINY, power_of_two
from ..._numerics.matrices.state_space import Matrices
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import enclosed_lyapunov
from ..._numerics.systems.equations import schur
from ..._numerics.systems.time_domain import h2_weighted
from .response import Unproved
from .tree import CellWitness, Tree

_MOST_PARAMETERS = 8  # a cell's bound visits every vertex
_SLIGHT = 1e-5  # an error in norm above this is bounded entry by entry, which takes longer


def applies(system: System) -> bool:
    """Whether all blocks are static and square, and a few of them are real parameters."""
    channels = system.channels
    square = np.array_equal(channels.of_row, channels.of_column)
    static = all(kind.is_static for kind in channels.kinds)
    return square and static and 0 < len(channels.ranges) <= _MOST_PARAMETERS


class Centre(NamedTuple):
    """The form as seen from a cell's centre, which guides the search."""

    value: float  # the squared norm there
    M: Array
    rr: Array  # with `ll`, the Gram matrices of the remainder's two sides; by parameter
    ll: Array
    gain: float  # a bound on |M|
    error: float  # the part of that which halving does not shed


class CovarianceCells:
    """A ball around ``G = [[f0, c'], [b, M]]``, and a `tree` of boxes with bounds on f.

    `scaling` proposes a similarity for G, from G's middle and each channel's parameter. Any gives
    true bounds. Only `bound` writes to the tree's bounds, so each is proved.
    """

    def __init__(self, system: System, scaling: Callable[[Array, Array], Array]) -> None:
        if not applies(system) or system.lacks_h2():
            raise Unproved
        real = system.channels.are(REAL)
        system = system.conditioned
        G, block = _static_form(h2_weighted(system.continuous.balls, system.d, system.step), system)
        # Each channel's parameter. The matrices' channels come first, and have a negative number.
        self.owner = block - (~real).sum()
        self.extra = int((~real[block]).sum())
        self._rows = int((~real[system.channels.of_row]).sum())
        self.members = self.owner[self.extra :, None] == np.arange(real.sum())
        ends = np.ones(len(G))
        size = abs(G.mid[0, 0]) + abs(G.mid[0, 1:]) @ abs(G.mid[1:, 0])
        ends[0] = 1 / power_of_two(size**0.5)
        G = G * np.outer(ends, ends)
        self._unit = ends[0] ** -2
        self._scaling = scaling(G.mid, self.owner)
        # Only the part of the scaling that commutes with Delta is used.
        own = np.append(np.nan, np.where(self.owner < 0, np.nan, self.owner))
        T = self._scaling * (own[:, None] == own)
        T[0, 0] = self._scaling[0, 0]  # it divides b by as much as it multiplies c, and f stays
        T[range(1, self.extra + 1), range(1, self.extra + 1)] = self._scaling[1, 1]
        self._G = balls.solve(exact(T.T), (T @ G).T).T
        self._error = 1.001 * _norm(self._G.rad)
        if not np.isfinite(self._error):
            raise Unproved
        self.tree = Tree([system.channels.ranges])
        self._vertices = np.array(list(product((-1.0, 1.0), repeat=real.sum())))

    def bound(self, cell: int) -> Centre:
        """Set a cell's bound, if ``|M| < 1`` on it."""
        box = self.tree.boxes[cell]
        half = np.ptp(box, axis=1) / 2 + 2 * EPS * abs(box).max(axis=1)
        G, (in_f, in_b, in_c, error) = self._centred(box.mean(axis=1), np.sqrt(half))
        f, M = G[0, 0], G[1:, 1:]
        b, c = G[1:, :1] * self.members, G[0, 1:, None] * self.members
        # f + g't + t'H t + (l t)' Delta inv(I - M Delta) (r t), for t in [-1, 1].
        r, l = M @ b, M.T @ c  # noqa: E741
        g, H = (b * c).sum(axis=0), c.T @ r
        rr, ll = r.T @ r, l.T @ l
        largest = la.eigvalsh(M @ M.T, subset_by_index=[len(M) - 1] * 2)[0]
        gain = 1.0001 * np.sqrt(largest + TINY) + error
        if gain < 1:
            # The last term is at most |l t| |r t| / (1 - gain), which is below a quadratic.
            ratio = np.sqrt((np.trace(rr) + TINY) / (np.trace(ll) + TINY))
            H = (H + H.T) / 2 + (ratio * ll + rr / ratio) / 2 / (1 - gain)
            # A concave square lies below its tangent. What is left peaks at a vertex.
            bend = np.minimum(H.diagonal(), 0)
            top = np.clip(-g / (2 * bend - TINY), -1, 1)
            V = self._vertices
            peak = (
                V @ (g + 2 * bend * top) + (V @ (H - np.diag(bend)) * V).sum(axis=1) - bend @ top**2
            )
            to_b, to_c = _norm(b) / (1 - gain), _norm(c) / (1 - gain)
            in_f += in_b * to_c + in_c * to_b + in_b * in_c / (1 - gain) + error * to_b * to_c
            self.tree.values[cell] = float(f + peak.max() + in_f) * self._unit
        return Centre(float(f) * self._unit, M, rr, ll, gain, error)

    def _centred(self, centre: Array, root: Array) -> tuple[Array, Array]:
        """The form as seen from a cell, and bounds on the errors of its f, b, c and M."""
        G, size, owner = self._G.mid, len(self.owner), self.owner[self.extra :]
        centre = np.append(np.zeros(self.extra), centre[owner])
        Gc = np.linalg.solve(np.eye(size + 1) - G * np.append(0, centre), G)
        # The true inverse is I + Gc diag(centre), so a residual r leaves (1 + |Gc|) r of error.
        norm, far = _norm(Gc), abs(centre).max()
        residual = _norm(G - Gc + G[:, 1:] * centre @ Gc[1:])
        residual += (self._error + (size + 4) * EPS * _norm(G)) * (1 + far * norm) + EPS * norm
        error = (1 + far * norm) * residual / (1 - far * residual) if far * residual < 1 else np.inf
        root = np.append(np.ones(1 + self.extra), root[owner])
        errors = np.full(4, error)
        if error > _SLIGHT:  # as in a stiff system
            ball = balls.solve(np.eye(size + 1) - self._G * np.append(0, centre), self._G)
            E = (ball - Gc).size * np.outer(root, root)
            errors = np.fmin(errors, [E[0, 0], _norm(E[1:, 0]), _norm(E[0, 1:]), _norm(E[1:, 1:])])
        Gc, errors = Gc * np.outer(root, root), 1.001 * errors + 8 * size * EPS * norm
        if not self.extra:
            return Gc, errors
        # Close the loop of the matrix blocks: all that passes through them counts as error.
        error = errors.max()
        extra, real = slice(1, 1 + self.extra), slice(1 + self.extra, None)
        sides = Gc[extra, 0], Gc[0, extra], Gc[extra, real], Gc[real, extra], Gc[extra, extra]
        b, c, into, out, inner = (1.001 * np.linalg.norm(M, 2) + error for M in sides)
        # To first order, f moves by the trace of a contraction times this matrix.
        first = sides[1].reshape(self._rows, -1) @ sides[0].reshape(self._rows, -1).T
        first = 1.001 * np.linalg.norm(first, "nuc") + (b + c) * error
        errors = np.array([b * c * inner, out * b, c * into, out * into]) / max(1 - inner, 0)
        kept = np.r_[0, 1 + self.extra : size + 1]
        return Gc[np.ix_(kept, kept)], error + np.nan_to_num(errors, nan=np.inf) + [first, 0, 0, 0]

    def witness(self) -> CellWitness:
        return self.tree.witness(self._scaling)

    def replayed(self, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives on these cells, which must be new."""
        for cell in self.tree.replay(witness):
            self.bound(cell)
        return self.tree.bound()


def _norm(M: Array) -> float:
    return float(np.linalg.norm(M))


def _static_form(matrices: Matrices, system: System) -> tuple[Ball, Array]:
    """``[[f0, c'], [b, M]]``, and the parameter of each of M's channels.

    With ``Q = Delta inv(I - F Delta)``, the unknowns are ``Xi = Q (E X + Fd B' + ...)``,
    ``Psi = Q Fd Fd'`` and ``Omega = Q E Xi'``. The last two are needed only where the parameters
    reach B or C. Each is Delta times a linear function of them all.
    """
    d, z, (A, inputs, outputs, direct) = system.d, system.z, matrices
    B, D, C, E = inputs[:, :d], inputs[:, d:], outputs[:z], outputs[z:]
    H, Fd, F = direct[:z, d:], direct[z:, :d], direct[z:, d:]
    n, k = len(A), len(F)
    fed, felt = np.flatnonzero(Fd.size.any(axis=1)), np.flatnonzero(H.size.any(axis=0))
    width = n + len(fed) + len(felt)
    # A stack: first the constant term, then each unknown entry at one.
    basis = np.eye(k * width + 1)[:, 1:].reshape(-1, k, width)
    Xi, Psi, Omega = (exact(part) for part in np.split(basis, [n, n + len(fed)], axis=2))
    first = (np.arange(len(basis)) == 0)[:, None, None] * 1.0
    moves = (first[:, 0, 0] > 0) | basis[:, :, :n].any(axis=(1, 2))
    flux = D @ Xi[moves]
    X = enclosed_lyapunov(A, schur(A.mid), flux + flux.T + (B @ B.T) * first[moves])
    if X is None:
        raise Unproved
    place = np.where(moves, np.cumsum(moves) - 1, 0)
    EX, f = (E @ X)[place] * moves[:, None, None], (X * (C.T @ C)).sum(axis=(1, 2))[place] * moves
    f = f + (Xi * (H.T @ C)).sum(axis=(1, 2)) * 2 + (Omega * (H.T @ H[:, felt])).sum(axis=(1, 2))
    on_Xi = EX + (Fd @ B.T) * first + np.eye(k)[:, fed] @ Psi.T @ D.T * 0.5
    images = balls.block([[on_Xi, (Fd @ Fd[fed].T) * first, E @ Xi[:, felt].T]]) + F @ basis
    G = balls.block([[f.reshape(-1, 1), images.reshape(len(basis), -1)]]).T
    return G, np.repeat(system.channels.of_row, width)
