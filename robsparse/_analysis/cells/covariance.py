"""The worst H2 norm over a few real parameters, with no integral over frequency.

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
from .work import Work

_MOST_PARAMETERS = 8  # beyond this the cells are too many, and bands do better
_BALANCING_SWEEPS = 12  # fewer leave |M| large, so that cells must be smaller
_ENDS = 1e-3  # the weight of b and c in that balance
_BATCH = 8
_SLIGHT = 1e-5  # an error in norm above this is bounded entry by entry, which takes longer
_STALL = 0.6  # the share of the gap that may be left when the cells have doubled
_NARROWEST = 2.0**-30


def first_cost(system: System) -> float:
    """Of the form and a few cells, in rough microseconds; infinite where it does not apply."""
    channels = system.channels
    square = np.array_equal(channels.of_row, channels.of_column)
    if not (square and 0 < len(channels.ranges) <= _MOST_PARAMETERS) or not all(
        kind.is_static for kind in channels.kinds
    ):
        return np.inf
    n, k = len(system.A) + bool(system.step) * system.d, len(channels.of_row)
    return k * n * (100 + 1e-3 * n**3) + 30 * _cell_cost(k * n)


def _cell_cost(size: int) -> float:
    return 400 + 0.04 * size**2 + 4e-4 * size**3


class Covariance:
    """The squared H2 norm of a system whose blocks are all constant."""

    def __init__(self, system: System, scaling: Array | None = None) -> None:
        if first_cost(system) == np.inf or system.lacks_h2():
            raise Unproved
        system, real = system.conditioned, system.channels.are(REAL)
        G, block = _static_form(h2_weighted(system.continuous.balls, system.d, system.step), system)
        # Each channel's parameter. The matrices' channels come first, and have a negative number.
        self._owner, self._extra = block - (~real).sum(), int((~real[block]).sum())
        self._rows = int((~real[system.channels.of_row]).sum())
        self._members = self._owner[self._extra :, None] == np.arange(real.sum())
        ends = np.ones(len(G))
        size = abs(G.mid[0, 0]) + abs(G.mid[0, 1:]) @ abs(G.mid[1:, 0])
        ends[0] = 1 / power_of_two(size**0.5)
        G, self._unit = G * np.outer(ends, ends), ends[0] ** -2
        self._scaling = _balancing(G.mid, self._owner) if scaling is None else scaling
        own = np.append(np.nan, np.where(self._owner < 0, np.nan, self._owner))
        T = self._scaling * (own[:, None] == own)
        T[0, 0] = self._scaling[0, 0]  # it divides b by as much as it multiplies c, and f stays
        T[range(1, self._extra + 1), range(1, self._extra + 1)] = self._scaling[1, 1]
        G = balls.solve(exact(T.T), (T @ G).T).T
        self._G, self._error = G, 1.001 * _norm(G.rad)
        if not np.isfinite(self._error):
            raise Unproved
        self.tree = Tree([system.channels.ranges])
        self._vertices = np.array(list(product((-1.0, 1.0), repeat=real.sum())))
        self._axis: dict[int, int] = {}

    def refine(
        self, work: Work, floor: Callable[[], float], suspect: Callable[[Array], None]
    ) -> None:
        """Split until the bound is within the tolerance of `floor`, which may rise meanwhile."""
        new, marked, gap = [0], _BATCH, np.inf
        while new:
            centres = [self._bound(cell) for cell in new]
            work.spend(len(new) * _cell_cost(len(self._owner)), len(new))
            if max(centres) > 1.001 * floor():
                suspect(self.tree.boxes[new[int(np.argmax(centres))]].mean(axis=1))
            cells, values, _ = self.tree.leaves()
            if self._extra and len(cells) >= 2 * marked:  # a matrix block's error does not shrink
                if values.max() - floor() > _STALL * gap:
                    return
                marked, gap = len(cells), values.max() - floor()
            worst = np.argsort(-values, kind="stable")[: _BATCH + len(cells) // 16]
            worst = cells[worst[values[worst] > floor() * work.aim**2]].tolist()
            if not work.affords() or any(cell not in self._axis for cell in worst):
                return
            new = [half for cell in worst for half in self.tree.split(cell, self._axis[cell])]

    def _bound(self, cell: int) -> float:
        """Set a cell's bound and the axis on which to halve it; return f at its centre."""
        box = self.tree.boxes[cell]
        half = np.ptp(box, axis=1) / 2 + 2 * EPS * abs(box).max(axis=1)
        G, (in_f, in_b, in_c, error) = self._centred(box.mean(axis=1), np.sqrt(half))
        f, c, b, M = G[0, 0], G[0, 1:, None] * self._members, G[1:, :1] * self._members, G[1:, 1:]
        # f + g't + t'H t + (l t)' Delta inv(I - M Delta) (r t), for t in [-1, 1].
        r, l = M @ b, M.T @ c  # noqa: E741
        g, H, rr, ll = (b * c).sum(axis=0), c.T @ r, r.T @ r, l.T @ l
        gain = (
            1.0001 * np.sqrt(la.eigvalsh(M @ M.T, subset_by_index=[len(M) - 1] * 2)[0] + TINY)
            + error
        )
        if gain < 1:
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
        effect = np.sqrt(self._members.T @ ((M**2).sum(axis=0) + (M**2).sum(axis=1)))
        effect /= effect.max() + TINY
        if gain < 0.9:
            effect += sum(np.sqrt(S.diagonal() / (S.diagonal().max() + TINY)) for S in (rr, ll))
        if half[axis := int(np.argmax(effect + 1e-3 * half))] > _NARROWEST and (
            error < 0.1 or self._extra
        ):
            self._axis[cell] = axis
        return float(f) * self._unit

    def _centred(self, centre: Array, root: Array) -> tuple[Array, Array]:
        """The form as seen from a cell, and bounds on the errors of its f, b, c and M."""
        G, size, owner = self._G.mid, len(self._owner), self._owner[self._extra :]
        centre = np.append(np.zeros(self._extra), centre[owner])
        Gc = np.linalg.solve(np.eye(size + 1) - G * np.append(0, centre), G)
        # The true inverse is I + Gc diag(centre), so a residual r leaves (1 + |Gc|) r of error.
        norm, far = _norm(Gc), abs(centre).max()
        residual = _norm(G - Gc + G[:, 1:] * centre @ Gc[1:])
        residual += (self._error + (size + 4) * EPS * _norm(G)) * (1 + far * norm) + EPS * norm
        error = (1 + far * norm) * residual / (1 - far * residual) if far * residual < 1 else np.inf
        root = np.append(np.ones(1 + self._extra), root[owner])
        errors = np.full(4, error)
        if error > _SLIGHT:  # as in a stiff system
            ball = balls.solve(np.eye(size + 1) - self._G * np.append(0, centre), self._G)
            E = (ball - Gc).size * np.outer(root, root)
            errors = np.fmin(errors, [E[0, 0], _norm(E[1:, 0]), _norm(E[0, 1:]), _norm(E[1:, 1:])])
        Gc, errors = Gc * np.outer(root, root), 1.001 * errors + 8 * size * EPS * norm
        if not self._extra:
            return Gc, errors
        error = errors.max()
        extra, real = slice(1, 1 + self._extra), slice(1 + self._extra, None)
        sides = Gc[extra, 0], Gc[0, extra], Gc[extra, real], Gc[real, extra], Gc[extra, extra]
        b, c, into, out, inner = (1.001 * np.linalg.norm(M, 2) + error for M in sides)
        # To first order, f moves by the trace of a contraction times this matrix.
        first = sides[1].reshape(self._rows, -1) @ sides[0].reshape(self._rows, -1).T
        first = 1.001 * np.linalg.norm(first, "nuc") + (b + c) * error
        errors = np.array([b * c * inner, out * b, c * into, out * into]) / max(1 - inner, 0)
        kept = np.r_[0, 1 + self._extra : size + 1]
        return Gc[np.ix_(kept, kept)], error + np.nan_to_num(errors, nan=np.inf) + [first, 0, 0, 0]

    def witness(self) -> CellWitness:
        return self.tree.witness(self._scaling)

    @classmethod
    def checked(cls, system: System, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives for this system."""
        form = cls(system, witness.multipliers)
        form.tree.replay(witness)
        for cell in witness.cells.tolist():
            form._bound(cell)
        return form.tree.bound()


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


def _balancing(G: Array, owner: Array) -> Array:
    """A scaling within each parameter's channels that makes M small: Osborne's, with matrices."""
    T = np.eye(len(G))
    owner = np.maximum(owner, -1)
    places = [np.flatnonzero(owner == i) + 1 for i in np.unique(owner)]
    for sweep in range(_BALANCING_SWEEPS):
        M, b, c = G[1:, 1:], G[1:, 0], G[0, 1:]
        size = _norm(M) ** 2 / len(M) ** 0.5 + 1e-6
        for place in places:
            grams = []
            for part, end, whole in (
                (G[place, 1:], G[place, 0], b),
                (G[1:, place].T, G[0, place], c),
            ):
                gram = part @ part.T + _ENDS * size * np.outer(end, end) / (whole @ whole + TINY)
                grams.append(gram + 1e-6 * size * np.eye(len(place)))
            if owner[place[0] - 1] < 0:
                into, out = _norm(G[place]) + TINY, _norm(G[:, place]) + TINY
                step = np.eye(len(place)) * np.sqrt(out / into)
            elif sweep < 3:  # the channels' own sizes first, which may span many decades
                step = np.diag((grams[1].diagonal() / grams[0].diagonal()) ** 0.2)
            else:
                root, inverse = _power(grams[0], 0.5), _power(grams[0], -0.5)
                step = _power(inverse @ _power(root @ grams[1] @ root, 0.5) @ inverse, 0.4)
            G, T[place] = G.copy(), step @ T[place]
            G[place] = step @ G[place]
            G[:, place] = G[:, place] @ np.linalg.inv(step)
    T[0, 0] = np.sqrt((_norm(G[1:, 0]) + TINY) / (_norm(G[0, 1:]) + TINY))
    return T


def _power(S: Array, exponent: float) -> Array:
    values, U = np.linalg.eigh(S)
    return U * np.maximum(values, 1e-14 * values[-1]) ** exponent @ U.T
