"""The search for each cell's multipliers. It is not trusted: `inequality` checks what it finds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.matrices.scaling import TINY
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import adjoint
from .barrier import Inequalities, Local, eliminated, hermitian, newton_step
from .goals import Goal
from .inequality import Layout
from .sectors import Sectors


@dataclass(frozen=True)
class _Settings:
    """Of the barrier method."""

    feasibility_steps: int = 30  # the most Newton steps to find multipliers,
    descent_steps: int = 60  # and then to lower their bound
    growth: float = 1e7  # how far a multiplier may outgrow its start
    centred: float = 1.0  # the squared Newton decrement at which the value's weight rises,
    tightening: float = 8  # by this factor
    caution: float = 30  # the factor on the charge for errors
    safe_gap: float = 0.3  # the relative duality gap down to which multipliers count as safe


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class Tuned:
    """Multipliers for a stack of cells, and what their search tells about each cell."""

    x: Array
    value: Array  # as estimated; infinite if there are none
    safer: Array  # from earlier on the way, which bear more error
    suspect: Array  # the parameters that the inequality fears most
    ratios: Array  # their w / v
    blame: Array  # how much of the value comes from each parameter's being relaxed
    steps: int  # Newton steps, over all the cells


class Tuner:
    """A barrier method for one layout and goal. It keeps no state, so workers may share it."""

    def __init__(self, layout: Layout, goal: Goal) -> None:
        self._layout, self._goal = layout, goal
        size, n = layout.size, layout.unknowns
        # Of one Newton step on one cell, in the units of `Work`.
        self.step_cost = 25 + 0.5 * size**2 + 0.004 * size**3 + 0.08 * n**2 + 3e-5 * n**3

    def _positivity(self, cells: int, positive: int, free: int) -> Inequalities:
        """That Z's Hermitian part and the first plain unknowns are positive."""
        k = self._layout.pattern.size
        one = np.eye(k + positive, dtype=complex)
        dense = np.pad(-one[k:, :, None] * one[k:, None, :], [(0, free), (0, 0), (0, 0)])
        parts = 0 * one, dense, one[:k], -one[:k]
        base, dense, P, Q = (np.broadcast_to(M, (cells, 1, *M.shape)) for M in parts)
        return Inequalities(base, dense, P, Q)

    def tune(self, N: Array, sectors: Sectors, error: Array, enough: float, gap: float) -> Tuned:
        """Multipliers that serve each cell at all its responses N, shaped (cells, points, ...).

        The search ends at a value of `enough`, or within the fraction `gap` of the least.
        Large multipliers magnify each entry's `error`, and are charged for that.
        """
        layout = self._layout
        lmis = layout.inequalities(N, sectors)
        x, start, feasible, dual, steps = self._feasible(lmis, N, sectors)
        value = np.where(feasible, 0.0, np.inf)
        # On an easy cell a step can overshoot to multipliers that bear less error than its start.
        safer = start if self._goal == Goal.STABILITY else x.copy()
        if self._goal != Goal.STABILITY and feasible.any():
            charge = self._squared_errors(N, sectors, error) * _SETTINGS.caution / gap
            found = self._descend(lmis[feasible], x[feasible], charge[feasible], enough, gap)
            x[feasible], safer[feasible], value[feasible], dual[feasible] = found[:4]
            steps += found[4]
        return Tuned(x, value, safer, *self._diagnosed(N, sectors, x, dual), steps)

    def _squared_errors(self, N: Array, sectors: Sectors, error: Array) -> Array:
        """For each scalar channel, about the squared error in w for a d of size one."""
        layout = self._layout
        reach = sectors.reach[:, layout.owner]
        v = np.linalg.norm(N[:, 0, layout.real, : layout.d], axis=(1, 2))
        typical = np.ones((len(N), layout.size))
        typical[:, layout.size - len(layout.owner) :] = reach * v[:, None]
        return ((error[:, layout.real] @ typical[:, :, None])[:, :, 0] * reach) ** 2

    def _feasible(
        self, lmis: Inequalities, N: Array, sectors: Sectors
    ) -> tuple[Array, Array, Array, Array, int]:
        """Minimise t in ``Phi(w) < t J``, with a factor on `base` among the unknowns.

        That is homogeneous, so t either falls below zero or the barrier has a centre. J > 0 is
        Phi's own size at the start. Returns the multipliers, their start, whether they are
        feasible, the dual matrices, and the count of steps.
        """
        layout, cells = self._layout, len(N)
        pattern, w = layout.pattern, slice(layout.d, None)
        base, dense = lmis.base[..., w, w], lmis.dense[..., w, w]
        P, Q = lmis.P[..., w], lmis.Q[..., w]
        x = self._balanced(N, sectors)
        Z, e = pattern.matrix(x), x[:, None, pattern.count :, None, None]
        J = (adjoint(P) @ Z @ P + adjoint(Q) @ Z @ Q) / 2
        J += (e * (dense + 2 * layout.matrix_columns[:, w, None] * np.eye(J.shape[-1]))).sum(axis=2)
        own = base + 2 * np.diag(layout.varying[w])
        ratios = np.einsum("blii->bli", own).real / np.einsum("blii->bli", J).real
        factor = 0.1 / ratios[..., layout.varying[w] == 0].max(axis=(1, 2), initial=1e-100)
        J += factor[:, None, None, None] * own
        search = Inequalities(
            0 * base, np.concatenate([dense, base[:, :, None], -J[:, :, None]], 2), P, Q
        )
        positivity = self._positivity(cells, len(layout.matrix_rows) + 1, 1)
        start = x / factor[:, None]
        x = np.column_stack([x, factor, np.full(cells, 1.3)])
        cost = np.where(x > 0, 1 / _SETTINGS.growth / np.where(x > 0, x, 1), 0.0)
        if not (layout.z or layout.varying.any()):
            cost[:, -2] = 1 / factor  # nothing else holds the factor
        cost[:, -1] = J.shape[1] * J.shape[2]

        dual = np.zeros_like(lmis.base)
        active, steps = np.arange(cells), 0
        for _ in range(_SETTINGS.feasibility_steps):
            parts = [Local(each[active], pattern, x[active]) for each in (search, positivity)]
            sound = parts[0].feasible & parts[1].feasible
            dual[active, :, w, w] = parts[0].W @ adjoint(parts[0].W)
            step, decrement = newton_step(parts, cost[active], np.zeros(len(active)))
            x[active[sound]] += step[sound]
            steps += len(active)
            active = active[sound & (decrement > 0.1) & (x[active, -1] > 0)]
            if not len(active):
                break
        return x[:, :-2] / x[:, -2:-1], start, x[:, -1] <= 0, dual, steps

    def _balanced(self, N: Array, sectors: Sectors) -> Array:
        """Diagonal multipliers that even out the loop between the channels: Osborne's balancing."""
        layout, cells = self._layout, len(N)
        k, matrices = layout.pattern.size, len(layout.matrix_rows)
        rows = np.zeros((matrices + k, N.shape[2]))
        rows[:matrices, layout.z : layout.real.start] = layout.matrix_rows
        rows[matrices:, layout.real] = np.eye(k)
        columns = np.vstack([layout.matrix_columns, layout.picks_w])
        squares = rows @ (abs(N) ** 2).mean(axis=1) @ columns.T
        squares[:, matrices:] *= sectors.reach[:, layout.owner, None] ** 2
        squares = squares * (1 - np.eye(matrices + k)) + 1e-6 * (1 - np.eye(matrices + k)) + TINY
        e = np.ones((cells, matrices + k))
        for _ in range(8):
            G = squares * e[:, :, None] / e[:, None, :]
            e *= (G.sum(axis=1) / G.sum(axis=2)) ** 0.35
        diagonal = layout.pattern.rows == layout.pattern.columns
        real = e[:, matrices + layout.pattern.rows] * diagonal
        return np.hstack([real, 0 * real, e[:, :matrices]])

    def _descend(
        self, lmis: Inequalities, x: Array, charge: Array, enough: float, gap: float
    ) -> tuple[Array, Array, Array, Array, int]:
        """Follow the central path from feasible multipliers.

        It minimises ``weight * value - log det(-Phi)`` for a rising weight, and is then within
        ``count / weight`` of the least value. Returns the multipliers, safer ones, the value, the
        dual matrices, and the count of steps.
        """
        layout, pattern = self._layout, self._layout.pattern
        cells, points = lmis.base.shape[:2]
        value = self._goal.measure(eliminated(lmis.base + lmis.linear(pattern, x), layout.d)[2])
        count = points * (layout.size - layout.d) + pattern.size + 1
        weight = count / (value + TINY)
        traced = self._goal == Goal.H2
        if traced:
            lmis = replace(lmis, lead=layout.d)
        else:  # Y is a level times I, and that level is one more unknown
            level = -np.diag(1.0 * (np.arange(layout.size) < layout.d))
            level = np.broadcast_to(level, lmis.base.shape)[:, :, None]
            lmis = replace(lmis, dense=np.concatenate([lmis.dense, level], 2))
            x = np.column_stack([x, 1.3 * value + TINY])
        positivity = self._positivity(cells, len(layout.matrix_rows), not traced)
        start, best = x[:, : layout.unknowns].copy(), x.copy()
        # A faint price keeps a multiplier that only the barrier feels from growing without end.
        diagonal = np.append(pattern.rows == pattern.columns, np.zeros(len(pattern.rows), bool))
        priced = np.append(diagonal, np.ones(len(layout.matrix_rows), bool))
        faint, charged = np.zeros(x.shape), np.zeros(x.shape)
        faint[:, np.flatnonzero(priced)] = 1 / _SETTINGS.growth / start[:, priced]
        charged[:, np.flatnonzero(diagonal)] = charge
        charged[:, layout.unknowns :] = 1
        safer, dual = start.copy(), np.zeros_like(lmis.base)
        active, steps = np.flatnonzero(value > enough), 0
        for _ in range(_SETTINGS.descent_steps):
            if not len(active):
                break
            parts = [Local(each[active], pattern, x[active]) for each in (lmis, positivity)]
            main, sound = parts[0], parts[0].feasible & parts[1].feasible
            now = self._goal.measure(main.Y) if traced else x[active, -1]
            kept = active[sound]
            best[kept], value[kept] = x[kept], now[sound]
            X = main.W @ adjoint(main.W) / weight[active, None, None, None]
            dual[kept] = (X + main.Xi @ adjoint(main.Xi) / points)[sound]
            loose = active[sound & (count / weight[active] > _SETTINGS.safe_gap * now)]
            safer[loose] = x[loose, : layout.unknowns]
            cost = faint[active] + weight[active, None] * charged[active]
            step, decrement = newton_step(parts, cost, weight[active] / points)
            x[active] += step
            steps += len(active)
            centred = decrement < _SETTINGS.centred
            done = (now <= enough) | (centred & (count / weight[active] <= gap * now))
            weight[active[centred]] *= _SETTINGS.tightening
            active = active[sound & ~done]
        return best[:, : layout.unknowns], safer, value, dual, steps

    def _diagnosed(
        self, N: Array, sectors: Sectors, x: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        """The parameters nearest to the relaxed worst case, and how far that is from them."""
        layout = self._layout
        members = layout.owner[:, None] == np.unique(layout.owner)
        v, w = N[:, :, layout.real], layout.picks_w
        D = hermitian(layout.pattern.matrix(x))

        def inner(a: Array, b: Array) -> Array:
            return ((D @ a @ dual) * b.conj()).sum(axis=(1, 3)) @ members

        vv, wv, ww = inner(v, v).real + TINY, inner(w, v), inner(w, w).real
        suspect, ratios = sectors.nearest(np.nan_to_num(wv / vv))
        # |w - ratio v|^2, in the inner product that the multipliers and the dual give
        blame = ww - 2 * (ratios.conj() * wv).real + abs(ratios) ** 2 * vv
        return suspect, ratios, np.nan_to_num(blame)
