"""Algorithm 1's Z-step, by two routes that solve the same convex problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import picos

from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array
from .._numerics.support.errors import SolverError
from . import sdp
from .matrix_unknowns import Affine, Layout, Unknown
from .newton_systems import ConeProgram, Solution
from .rank_problem import STRICTNESS, Augmented, RankProblem, entries


@dataclass(frozen=True, eq=False)
class Iterate:
    """A Z-step's solution; `levels` is ``eps_S + lambda1 * eps_y``."""

    K: Array
    M2: Array
    levels: float


class PlainStep:
    """The Z-step as PICOS states it, for any constraints and any solver."""

    def __init__(self, stated: RankProblem, lambda1: float, solver: str) -> None:
        self._stated = stated
        self._solver = solver
        self._levels = stated.variables["eps_S"] + lambda1 * stated.variables["eps_y"]

    def __call__(self, prices: Array, penalty: Array) -> Iterate | None:
        """Minimise ``levels + sum(prices * abs(K)) + <penalty, M2>``; None if infeasible."""
        stated = self._stated
        problem = picos.Problem()  # the user's own stays as it is
        for constraint in stated.problem.constraints.values():
            problem.add_constraint(constraint)
        objective = self._levels + (sdp.constant(penalty) | stated.M2)
        priced = prices > 0
        if priced.any():
            root = sdp.constant(np.sqrt(prices[priced]))
            size = picos.RealVariable("_size", len(root))
            problem.add_constraint(root ^ entries(stated.K, priced) <= size)
            problem.add_constraint(root ^ entries(stated.K, priced) >= -size)
            objective += root | size
        problem.minimize = objective

        values = {variable: variable.value for variable in problem.variables.values()}
        try:
            return self._solved(problem)
        finally:
            for variable, value in values.items():
                variable.value = value

    def _solved(self, problem: picos.Problem) -> Iterate | None:
        """The optimum, or None if infeasible. A failure is retried at a looser tolerance."""
        failure = SolverError()
        for tolerance in (1e-7, 3e-6):
            try:
                status = sdp.solve(problem, self._solver, tolerance)
            except SolverError as error:
                failure = error
                continue
            if status == "infeasible":
                return None
            if status == "optimal":
                K, M2, levels = map(sdp.value_of, (self._stated.K, self._stated.M2, self._levels))
                return Iterate(K, M2, levels.item())
            failure = SolverError(f"{self._solver} ended with status {status!r}")
        raise failure


class TunedStep:
    """The same step with its Kronecker structure kept, for a mask and bounds."""

    def __init__(self, plant: Plant, structure: Structure, lambda1: float) -> None:
        self._data = data = Augmented(plant)
        n, m = data.BK.shape
        self._layout = layout = Layout()
        X1, X2, W = (layout.matrix(np.ones((k, k)), symmetric=True) for k in (n, n, m))
        Y1, Y2 = layout.matrix(np.ones((n, m))), layout.matrix(np.ones((n, m)))
        self._varies = varies = structure.low < structure.high
        self._K = layout.matrix(varies)
        self._K_fixed = np.where(varies, 0, structure.low)
        self._limits = structure.low[varies], structure.high[varies]
        eps1, eps2 = layout.scalars(len(data.blocks)), layout.scalars(len(data.blocks))
        (eps_y,) = layout.scalars(1)

        J1, J2, J3, J4 = _selectors(n, m, n, n)
        half = J1 @ J4.T + J2 @ self._K_fixed @ data.CK @ J4.T
        terms = [(X1, J1, J1 / 2), (Y1, J1, J2), (W, J2, J2 / 2), (X2, J3, J1), (Y2, J3, J2)]
        self._M2 = Affine(half + half.T, [*terms, (self._K, J2, J4 @ data.CK.T)])
        positive = Affine(-STRICTNESS * np.eye(n), [(X2, np.eye(n), np.eye(n) / 2)])
        self._lmis = [self._lemma(X1, Y1, eps1), self._lemma(X2, Y2, eps2, eps_y), positive]

        # eps_S equals its trace at the optimum, so the trace goes straight into the objective.
        outputs = data.Co @ J1.T + data.Dzu @ J2.T
        self._levels = np.zeros(layout.size)
        self._M2.add_adjoint(outputs.T @ outputs, self._levels)
        self._levels[eps_y] = lambda1
        self._last: Solution | None = None

    def _lemma(self, X: Unknown, Y: Unknown, eps: range, eps_y: int | None = None) -> Affine:
        """Minus Lemma 2's matrix, or with `eps_y` Lemma 3's."""
        data = self._data
        signals = [] if eps_y is None else [data.B.shape[1], len(data.Co)]
        J, *rest = _selectors(len(data.Ao), *(len(Eo) for _, Eo, _ in data.blocks), *signals)
        on_X = J @ data.Ao
        on_Y = J @ data.BK
        scalars = {}
        for k, Jv, (DD, Eo, EB) in zip(eps, rest, data.blocks, strict=False):
            on_X, on_Y = on_X + Jv @ Eo, on_Y + Jv @ EB
            scalars[k] = Jv @ Jv.T - J @ DD @ J.T
        if eps_y is None:
            constant = J @ data.B @ data.B.T @ J.T
        else:
            Jd, Jz = rest[-2:]
            on_X, on_Y = on_X + Jz @ data.Co, on_Y + Jz @ data.Dzu
            scalars[eps_y] = Jd @ Jd.T + Jz @ Jz.T
            constant = J @ data.B @ Jd.T + Jd @ data.B.T @ J.T
        constant += STRICTNESS * np.eye(len(J))
        return Affine(-constant, [(X, -on_X, J), (Y, J, -on_Y)], scalars)

    def __call__(self, prices: Array, penalty: Array) -> Iterate | None:
        free = 2 * len(self._data.Ao)
        program = ConeProgram(
            self._layout, self._M2, free, self._lmis, self._K, self._limits, prices[self._varies]
        )
        self._last = last = program.solve(self._levels, penalty, self._last)
        if last is None:
            return None
        return Iterate(self._K.matrix(last.x) + self._K_fixed, last.M, float(self._levels @ last.x))


def _selectors(*sizes: int) -> list[Array]:
    """The identity's columns, split into blocks of these sizes."""
    return np.hsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
