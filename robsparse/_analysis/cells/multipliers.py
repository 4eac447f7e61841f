"""The inequality that bounds a response over a cell, and the search for its multipliers.

A scalar block has vectors p and q that point the same way (see `sectors`). So ``Re(p* Z q) >= 0``
for every Z with a positive Hermitian part that mixes only that block's channels. (That part and
the rest are the D and G of mu-analysis.) A matrix Delta has ``e (|v|^2 - |w|^2) >= 0`` instead.
Then Delta leaves no pole at this frequency, and ``|z|^2 <= d* Y d``, if

    Phi = |z|^2 + those terms - d* Y d < 0    for all d and w.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import TINY
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import adjoint
from .barrier import Inequalities, Local, Pattern, eliminated, hermitian, newton_step
from .sectors import Sectors

# Newton steps. Fewer give up on cells that could be proved; more are spent on those that cannot.
_FEASIBILITY_STEPS, _DESCENT_STEPS = 30, 60
_GROWTH = 1e7  # how far a multiplier may outgrow its start, which bounds the first search
_CENTRED = 1.0  # the squared decrement at which the barrier's weight may fall
_CAUTION = 30  # on the charge for errors; with less, checks fail, and with more, bands are split
_LOOSE = 0.3  # the relative gap down to which multipliers count as safe
_CLEAR = 1e-7  # how far Y stays above Phi; with less, a Y of low rank fails its check
_TIGHTENING = 8  # by this factor; more needs more steps to centre again


@dataclass(frozen=True, eq=False)
class Tuned:
    """Multipliers for a stack of cells, and what their search tells about each cell."""

    x: Array
    value: Array  # as estimated; infinite if there are none
    safer: Array  # from earlier on the way, which bear more error
    suspect: Array  # the parameters that the inequality fears most
    ratios: Array  # their w / v
    blame: Array  # how much of the value comes from each parameter's being relaxed
    steps: int


class Layout:
    """A response from ``[d; w]`` to ``[z; v]``, with three kinds of channel, in this order.

    Blocks that may vary in time come with their multipliers folded in, so their v counts as z.
    Constant matrices follow, and real parameters and delays come last.
    """

    def __init__(
        self, d: int, z: int, varying: int, matrices: tuple[Array, Array], owner: Array
    ) -> None:
        self.d, self.z, self.owner = d, z, owner
        columns, rows = matrices
        shared = np.nonzero(owner[:, None] == owner)
        self.pattern = Pattern(shared[0], shared[1], len(owner))
        self.size = d + varying + len(columns) + len(owner)
        self._real = slice(z + len(rows), None)
        self._matrix_rows = np.unique(rows)[:, None] == rows
        self._matrix_columns = np.pad(
            np.unique(rows)[:, None] == columns, [(0, 0), (d + varying, len(owner))]
        )
        self._varying = np.isin(np.arange(self.size), range(d, d + varying)) * 1.0
        self._picks_w = np.eye(self.size)[self.size - len(owner) :]
        self._members = owner[:, None] == np.arange(owner.max(initial=-1) + 1)
        self.unknowns = self.pattern.count + len(self._matrix_rows)

    @property
    def step_cost(self) -> float:
        """Of one Newton step on one cell, in rough microseconds."""
        n = self.unknowns
        return 25 + 0.5 * self.size**2 + 0.004 * self.size**3 + 0.08 * n**2 + 3e-5 * n**3

    def _inequalities(self, N: Array, sectors: Sectors) -> Inequalities:
        Nz, Nv = N[:, :, : self.z], N[:, :, None, self.z : self._real.start]
        dense = adjoint(Nv) @ (Nv * self._matrix_rows[:, :, None])
        dense = dense - self._matrix_columns[:, :, None] * np.eye(self.size)
        base = adjoint(Nz) @ Nz - np.diag(self._varying)
        return Inequalities(
            base, dense, *sectors.pair(N[:, :, self._real], self._picks_w, self.owner)
        )

    def _positivity(self, cells: int, positive: int, free: int) -> Inequalities:
        """That Z's Hermitian part and the first plain unknowns are positive."""
        k = self.pattern.size
        one = np.eye(k + positive, dtype=complex)
        dense = np.pad(-one[k:, :, None] * one[k:, None, :], [(0, free), (0, 0), (0, 0)])
        parts = 0 * one, dense, one[:k], -one[:k]
        base, dense, P, Q = (np.broadcast_to(M, (cells, 1, *M.shape)) for M in parts)
        return Inequalities(base, dense, P, Q)

    def tune(
        self, N: Array, sectors: Sectors, goal: str, enough: float, gap: float, error: Array
    ) -> Tuned:
        """Multipliers that serve each cell at all its responses N, shaped (cells, points, ...).

        The `goal` is "stability", or the least "hinf" (Y's top eigenvalue) or "h2" (its trace).
        The search ends at a value of `enough`, or within the fraction `gap` of the least.
        Large multipliers magnify each entry's `error`, and are charged for that.
        """
        lmis = self._inequalities(N, sectors)
        real, reach = self._real, sectors.reach[:, self.owner]
        typical = np.ones((len(N), self.size))
        typical[:, self.size - len(self.owner) :] = (
            reach * np.linalg.norm(N[:, 0, real, : self.d], axis=(1, 2))[:, None]
        )
        charge = _CAUTION * ((error[:, real] @ typical[:, :, None])[:, :, 0] * reach) ** 2 / gap
        x, start, feasible, dual, steps = self._feasible(lmis, N, sectors)
        # On an easy cell a step can overshoot to multipliers that bear less error than its start.
        value, safer = np.where(feasible, 0.0, np.inf), start if goal == "stability" else x.copy()
        if goal != "stability" and feasible.any():
            found = self._descend(
                lmis[feasible], x[feasible], charge[feasible], goal == "h2", enough, gap
            )
            x[feasible], safer[feasible], value[feasible], dual[feasible] = found[:4]
            steps += found[4]
        return Tuned(x, value, safer, *self._diagnosed(N, sectors, x, dual), steps)

    def _feasible(
        self, lmis: Inequalities, N: Array, sectors: Sectors
    ) -> tuple[Array, Array, Array, Array, int]:
        """Minimise t in ``Phi(w) < t J``, with a factor on `base` among the unknowns.

        That is homogeneous, so t either falls below zero or the barrier has a centre.
        """
        w, pattern, cells = slice(self.d, None), self.pattern, len(N)
        base, dense, P, Q = (
            lmis.base[..., w, w],
            lmis.dense[..., w, w],
            lmis.P[..., w],
            lmis.Q[..., w],
        )
        x = self._balanced(N, sectors)
        Z, e = pattern.matrix(x), x[:, None, pattern.count :, None, None]
        J = (adjoint(P) @ Z @ P + adjoint(Q) @ Z @ Q) / 2
        J += (e * (dense + 2 * self._matrix_columns[:, w, None] * np.eye(J.shape[-1]))).sum(axis=2)
        own = base + 2 * np.diag(self._varying[w])
        ratios = np.einsum("blii->bli", own).real / np.einsum("blii->bli", J).real
        factor = 0.1 / ratios[..., self._varying[w] == 0].max(axis=(1, 2), initial=1e-100)
        J += factor[:, None, None, None] * own
        search = Inequalities(
            0 * base, np.concatenate([dense, base[:, :, None], -J[:, :, None]], 2), P, Q
        )
        positivity = self._positivity(cells, len(self._matrix_rows) + 1, 1)
        start = x / factor[:, None]
        x = np.column_stack([x, factor, np.full(cells, 1.3)])
        cost = np.where(x > 0, 1 / _GROWTH / np.where(x > 0, x, 1), 0.0)
        if not (self.z or self._varying.any()):
            cost[:, -2] = 1 / factor  # nothing else holds the factor
        cost[:, -1] = J.shape[1] * J.shape[2]

        dual, active, steps = np.zeros_like(lmis.base), np.arange(cells), 0
        for _ in range(_FEASIBILITY_STEPS):
            parts = [Local(each[active], pattern, x[active]) for each in (search, positivity)]
            sound = parts[0].feasible & parts[1].feasible
            dual[active, :, w, w] = parts[0].W @ adjoint(parts[0].W)
            step, decrement = newton_step(parts, cost[active], np.zeros(len(active)))
            x[active[sound]] += step[sound]
            steps += len(active)
            if not len(active := active[sound & (decrement > 0.1) & (x[active, -1] > 0)]):
                break
        return x[:, :-2] / x[:, -2:-1], start, x[:, -1] <= 0, dual, steps

    def _balanced(self, N: Array, sectors: Sectors) -> Array:
        """Diagonal multipliers that even out the loop between the channels."""
        k, (cells, matrices) = self.pattern.size, (len(N), len(self._matrix_rows))
        rows = np.zeros((matrices + k, N.shape[2]))
        rows[:matrices, self.z : self._real.start], rows[matrices:, self._real] = (
            self._matrix_rows,
            np.eye(k),
        )
        squares = (
            rows @ (abs(N) ** 2).mean(axis=1) @ np.vstack([self._matrix_columns, self._picks_w]).T
        )
        squares[:, matrices:] *= sectors.reach[:, self.owner, None] ** 2
        squares = squares * (1 - np.eye(matrices + k)) + 1e-6 * (1 - np.eye(matrices + k)) + TINY
        e = np.ones((cells, matrices + k))
        for _ in range(8):
            G = squares * e[:, :, None] / e[:, None, :]
            e *= (G.sum(axis=1) / G.sum(axis=2)) ** 0.35
        diagonal = self.pattern.rows == self.pattern.columns
        real = e[:, matrices + self.pattern.rows] * diagonal
        return np.hstack([real, 0 * real, e[:, :matrices]])

    def _descend(
        self, lmis: Inequalities, x: Array, charge: Array, traced: bool, enough: float, gap: float
    ) -> tuple[Array, Array, Array, Array, int]:
        """Follow the central path from feasible multipliers."""
        pattern, (cells, points) = self.pattern, lmis.base.shape[:2]
        Y = eliminated(lmis.base + lmis.linear(pattern, x), self.d)[2]
        value, count = _measured(Y, traced), points * (self.size - self.d) + pattern.size + 1
        weight = count / (value + TINY)
        if traced:
            lmis = Inequalities(lmis.base, lmis.dense, lmis.P, lmis.Q, self.d)
        else:  # the level is one more unknown
            level = np.broadcast_to(
                -np.diag(1.0 * (np.arange(self.size) < self.d)), lmis.base.shape
            )
            lmis = Inequalities(
                lmis.base, np.concatenate([lmis.dense, level[:, :, None]], 2), lmis.P, lmis.Q
            )
            x = np.column_stack([x, 1.3 * value + TINY])
        positivity = self._positivity(cells, len(self._matrix_rows), not traced)
        start, best = x[:, : self.unknowns].copy(), x.copy()
        # A faint price keeps a multiplier that only the barrier feels from growing without end.
        diagonal = np.append(pattern.rows == pattern.columns, np.zeros(len(pattern.rows), bool))
        priced = np.append(diagonal, np.ones(len(self._matrix_rows), bool))
        faint, charged, safer = np.zeros(x.shape), np.zeros(x.shape), start.copy()
        faint[:, np.flatnonzero(priced)] = 1 / _GROWTH / start[:, priced]
        charged[:, np.flatnonzero(diagonal)] = charge
        charged[:, self.unknowns :] = 1
        dual, active, steps = np.zeros_like(lmis.base), np.flatnonzero(value > enough), 0
        for _ in range(_DESCENT_STEPS):
            if not len(active):
                break
            parts = [Local(each[active], pattern, x[active]) for each in (lmis, positivity)]
            main, sound = parts[0], parts[0].feasible & parts[1].feasible
            kept, now = active[sound], _measured(main.Y, True) if traced else x[active, -1]
            best[kept], value[kept] = x[kept], now[sound]
            X = main.W @ adjoint(main.W) / weight[active, None, None, None]
            dual[kept] = (X + main.Xi @ adjoint(main.Xi) / points)[sound]
            loose = active[sound & (count / weight[active] > _LOOSE * now)]
            safer[loose] = x[loose, : self.unknowns]
            cost = faint[active] + weight[active, None] * charged[active]
            step, decrement = newton_step(parts, cost, weight[active] / points)
            x[active] += step
            steps += len(active)
            centred = decrement < _CENTRED
            done = (now <= enough) | (centred & (count / weight[active] <= gap * now))
            weight[active[centred]] *= _TIGHTENING
            active = active[sound & ~done]
        return best[:, : self.unknowns], safer, value, dual, steps

    def _diagnosed(
        self, N: Array, sectors: Sectors, x: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        """The parameters nearest to the relaxed worst case, and how far that is from them."""
        v, w = N[:, :, self._real], self._picks_w
        D = hermitian(self.pattern.matrix(x))

        def inner(a: Array, b: Array) -> Array:
            return ((D @ a @ dual) * b.conj()).sum(axis=(1, 3)) @ self._members

        vv, wv, ww = inner(v, v).real + TINY, inner(w, v), inner(w, w).real
        suspect, ratios = sectors.nearest(np.nan_to_num(wv / vv))
        return (
            suspect,
            ratios,
            np.nan_to_num(ww - 2 * (ratios.conj() * wv).real + abs(ratios) ** 2 * vv),
        )

    def proved(self, arcs: Ball, sectors: Sectors, x: Array, goal: str) -> Array:
        """What the multipliers prove along each quadratic arc: the top of Y, or its mean trace."""
        d, size, Z, e = self.d, self.size, self.pattern.matrix(x), x[:, self.pattern.count :]
        # With Z's Hermitian part factored out, an error grows only with the root of its size.
        own = self.owner[:, None] == self.owner
        root = adjoint(balls.cholesky(hermitian(Z))[0]) * own
        inverse = np.linalg.inv(root)
        Z = np.nan_to_num(adjoint(inverse) @ Z @ inverse) * own
        valid = balls.is_positive(balls.rounded(hermitian(Z[:, 0]))) & (e > 0).all(axis=1)
        # In variables that make Phi about diag(Y, -I), errors count for what they can do.
        lmis = self._inequalities(
            (arcs.mid[:, :1] + 2 * arcs.mid[:, 1:2] + arcs.mid[:, 2:]) / 4, sectors
        )
        W, Xi, _, _ = eliminated(lmis.base + lmis.linear(self.pattern, x), d)
        T = np.nan_to_num(np.concatenate([Xi, W], axis=-1))
        N = arcs @ T
        v, w = root @ N[:, :, self._real], balls.exact(root) @ T[:, :, size - Z.shape[-1] :]
        p, q = sectors.pair(v, w, self.owner)
        rows = np.hstack([np.ones((len(x), self.z)), e @ self._matrix_rows])[:, None, :, None]
        columns = (self._varying + e @ self._matrix_columns)[:, None, :, None]
        outputs = N[:, :, : self._real.start]
        left, right = (balls.block([[a], [b]]) for a, b in ((outputs, p), (outputs * rows, Z @ q)))
        if sectors.leak.any():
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
        Phi = (Phi + Phi.H) * 0.5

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
        value = _measured(np.where(feasible[..., None, None], Y, 0), goal == "h2") * (1 + 1e-10)
        Y = hermitian(Y) if goal == "h2" else value[:, None, None, None] * np.eye(d)
        Y = np.pad(
            np.broadcast_to(Y, (len(x), 5, d, d)), [(0, 0), (0, 0), (0, size - d), (0, size - d)]
        )
        return np.where(
            valid & (feasible & balls.is_positive(Y - above)).all(axis=1), value, np.inf
        )


# The product of two quadratic Bernstein polynomials i and j, in the quartic ones.
_QUARTIC = (np.add.outer(range(3), range(3)).ravel() == np.arange(5)[:, None]) * (
    np.outer([1, 2, 1], [1, 2, 1]).ravel() / np.array([[1], [4], [6], [4], [1]])
)


def _measured(Y: Array, traced: bool) -> Array:
    """For each cell, the mean of its matrices' traces, or the largest of their eigenvalues."""
    if traced or not Y.shape[-1]:
        return np.einsum("blii->bl", Y).real.mean(axis=1)
    return np.linalg.eigvalsh(np.nan_to_num(Y)).max(axis=(1, 2))
