"""The goal on the H2 deviation: Lemma 2's bound, as a smooth function of gain and multipliers.

With the state ``[e; x]``, where ``e = x - x_ref``, the deviation is block triangular:

    de/dt = A_ref e + Bu c + De w,    dx/dt = A x + B d + D w,    v = E x + F d,

where ``c = (K - K_ref) y = Cc x + Dc d`` causes the error. Its Riccati equation of order 2n splits
into one of order n for ``X = X_xx`` and a Sylvester equation for ``Y = X_ex``. ``X_ee`` is never
needed: the reference's observability Gramian Q gives its trace. Without blocks that may vary in
time, the bound is the deviation itself. All matrices are in the form of `time_domain`, with step h.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics.matrices.state_space import with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import once
from ..._numerics.systems.equations import (
    Factored,
    Schur,
    factored,
    lyapunov,
    riccati,
    schur,
    sylvester,
)
from ..._numerics.systems.time_domain import advanced
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import GaussNewton
from .exposure import first_order_cost, is_optimal
from .goal import Cost, Evaluation, Goal


class H2Deviation(Goal):
    """`r2`, from the loop under the plant's own gain. It is finite only for a stable loop."""

    name, figure = "max_r2", "r2_bound"
    power, negligible = 2, 1e-3
    optimism, bias = 1e-3, 5e-4  # the bias is what exposing every state adds

    def cost(self, plant: SearchPlant) -> Cost:
        return _H2Cost(plant)


class _State(NamedTuple):
    """The equation of x, solved. A and B include the worst perturbation, ``L [E, F]``."""

    A: Array
    B: Array
    D: Array  # with the multipliers folded in, as in E and F
    E: Array
    F: Array
    X: Array
    L: Array
    form: Factored  # of A


class _Error(NamedTuple):
    """The equation of Y, solved. Le is the Riccati gain's part for e."""

    Y: Array
    De: Array
    Le: Array
    square: float  # what it adds to the squared bound


class _H2Cost(Cost):
    """Holds the reference's Gramian and Schur form, and the last X, from which Newton starts."""

    def __init__(self, plant: SearchPlant) -> None:
        self._plant, loop = plant, plant.loop
        (self._A, B, C, D), ports = loop.around_reference, loop.ports
        self._Bw, self._Bu = B[:, ports.w], B[:, ports.u]
        self._form = loop.reference.form
        self._Q = lyapunov(self._form.transposed, C[ports.z].T @ C[ports.z])
        # G vanishes for an H2-optimal reference, and then, without uncertainty, so does Y's part.
        self._G = first_order_cost(loop, self._Q)
        self._needs_Y = bool(loop.channels.count) or not is_optimal(loop, self._Q)
        # The weights on the cause c: on its part Cc x, and on its part Dc d.
        direct = D[ports.z, ports.u].T @ D[ports.z, ports.u]
        pushed = self._Bu.T @ (self._Q @ self._Bu)
        self._R, self._R_noise = direct + loop.step * pushed, pushed + plant.bandwidth * direct
        self._squared = factored(self._A, loop.step)
        is_quick = not isinstance(self._squared, Schur) and self._squared.abscissa <= 0
        self._factor = factored if is_quick else schur
        self._latest: Array | None = None

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation | None:
        state = self._state(closed, theta)
        if state is None:
            return None
        (_, _, C, D), ports = closed.matrices, closed.ports
        Cc, Dc = closed.change @ C[ports.y], closed.change @ D[ports.y, ports.d]
        CcX = Cc @ state.X
        square = np.vdot(self._R @ Cc, CcX) + np.vdot(self._R_noise @ Dc, Dc)
        error = self._error(state, theta, Cc, Dc, CcX) if self._needs_Y else None
        square += error.square if error else 0
        if not np.isfinite(square):
            return None
        return Evaluation(
            max(float(square), 0.0) / self._plant.h2_unit,
            once(partial(self._gradient, closed, theta, state, error, Cc, Dc)),
            partial(self._curvature, closed.change, theta, state.L),
        )

    def _state(self, closed: ClosedLoop, theta: Array) -> _State | None:
        """None where the lemma does not hold. With uncertainty, the caller checks the poles."""
        (A, inputs, outputs, direct), (d, w, _, _, v, y) = closed.matrices, closed.ports
        columns, rows = self._plant.loop.channels.weights(theta)
        B, D = inputs[:, d], inputs[:, w] * columns
        E, F = outputs[v] * rows[:, None], direct[v, d] * rows[:, None]
        if not len(E):
            form = self._factor(A, closed.step)
            is_stable = form.abscissa < self._plant.edge
            return _State(A, B, D, E, F, lyapunov(form, B @ B.T), D, form) if is_stable else None
        through = (B @ F.T, F @ F.T) if direct[y, d].any() else None
        tol = 1e-4 if self._plant.is_large else 1e-7  # the first saves a step, and leaves 5 digits
        forcing, step = B @ B.T + D @ D.T, closed.step
        found = riccati(
            A, forcing, E, self._latest, tol, step=step, direct=through, factor=self._factor
        )
        if found is None:
            return None
        self._latest = found.X
        return _State(A + found.L @ E, B + found.L @ F, D, E, F, found.X, found.L, found.form)

    def _reference(self, state: _State) -> Factored:
        """The reference loop's form, of the same kind as the trial loop's."""
        return self._form if isinstance(state.form, Schur) else self._squared

    def _error(self, state: _State, theta: Array, Cc: Array, Dc: Array, CcX: Array) -> _Error:
        """Solve ``A_ref Y + Y A' + h A_ref Y A' + Bu (Cc X (I + h A') + Dc B') + De D' = 0``."""
        A, B, D, E, F, X, _, form = state
        h, Bu, Q = self._plant.loop.step, self._Bu, self._Q
        De = self._Bw * self._plant.loop.channels.weights(theta)[0]
        caused = advanced(A, CcX.T, h).T + _product(Dc, B.T)
        Y = sylvester(self._reference(state), form, Bu @ caused + De @ D.T)
        Le = cross = advanced(self._A, Y @ E.T, h) + Bu @ (h * CcX @ E.T + Dc @ F.T)
        if len(E) and (h or F.any()):
            Le = np.linalg.solve(np.eye(len(E)) - h * E @ X @ E.T - F @ F.T, cross.T).T
        square = 2 * np.vdot(self._G.T @ Y, Cc) + np.vdot(Q @ De, De) + np.vdot(Q @ Le, cross)
        return _Error(Y, De, Le, square)

    def _gradient(
        self,
        closed: ClosedLoop,
        theta: Array,
        state: _State,
        error: _Error | None,
        Cc: Array,
        Dc: Array,
    ) -> tuple[Array, Array]:
        """By the adjoint ``[[Q, M], [M', N]]``. A change of gain enters x by Bx, and c by J."""
        (_, inputs, outputs, direct), (d, _, u, _, v, y) = closed.matrices, closed.ports
        A, B, D, E, F, X, L, form = state
        h, Bu, Q, unit = closed.step, self._Bu, self._Q, self._plant.h2_unit
        Bx, Cy, Dyd = inputs[:, u], outputs[y], direct[y, d]
        J = np.eye(len(Cc)) + closed.change @ direct[y, u]
        XC, RC = X @ Cy.T, self._R @ Cc
        x_with_y = advanced(A, XC, h) + _product(Dyd, B.T).T  # the correlation a step later
        in_cause = RC @ XC + _product(self._R_noise @ Dc, Dyd.T)
        if error is None:
            N = lyapunov(form.transposed, Cc.T @ RC)
            return 2 * (J.T @ in_cause + Bx.T @ N @ x_with_y) / unit, theta

        Y, De, Le, _ = error
        QL, YC = Q @ Le, Y @ Cy.T
        forcing = self._G @ Cc + advanced(self._A.T, QL, h) @ E
        M = sylvester(self._reference(state).transposed, form.transposed, forcing)
        MB, ML = M.T @ Bu, M.T @ Le
        half = advanced(A.T, MB, h) @ Cc + advanced(A.T, ML, h) @ E
        half += h * E.T @ (QL.T @ Bu @ Cc + Le.T @ QL @ E / 2)
        N = lyapunov(form.transposed, Cc.T @ RC + half + half.T)
        v_with_y = h * E @ XC + F @ Dyd.T
        e_with_y = advanced(self._A, YC, h) + Le @ v_with_y + Bu @ (h * Cc @ XC + Dc @ Dyd.T)
        in_cause += self._G.T @ YC + Bu.T @ QL @ v_with_y + MB.T @ x_with_y
        in_x = M.T @ e_with_y + N @ x_with_y
        in_K = J.T @ in_cause + Bx.T @ in_x
        if not len(E):
            return 2 * in_K / unit, theta

        channels = self._plant.loop.channels
        Dvu = direct[v, u] * channels.weights(theta)[1][:, None]
        in_K += Dvu.T @ (QL.T @ e_with_y + ML.T @ x_with_y + L.T @ in_x)
        entering, reading = channels.totals(
            (Q @ De * De + (2 * M.T @ De + N @ D) * D).sum(axis=0),
            (QL * Le + (2 * ML + N @ L) * L).sum(axis=0),
        )
        return 2 * in_K / unit, (entering - reading) / unit

    def _curvature(self, change: Array, theta: Array, L: Array, factor: float) -> GaussNewton:
        """In K alone, and so without the delays."""
        plant, (m, q) = self._plant, self._plant.scenarios.shape
        d, w, u, z, v, _ = plant.loop.ports
        loop = with_gain(plant.loop.around_reference, change)
        controls = u.start + plant.scenarios.deltas.shape[0] + np.arange(m)
        robust = None
        if plant.loop.channels.count:
            columns, rows = plant.loop.channels.weights(theta)
            entering = np.hstack([loop.B[:, w] * columns, L])
            robust = entering, loop.C[v] * rows[:, None], loop.D[v][:, controls] * rows[:, None]
        ports = loop.part(np.r_[z, len(loop.C) - q : len(loop.C)], np.r_[d, controls])
        time = plant.loop.step, plant.bandwidth
        return GaussNewton(ports, (m, q), time, factor / plant.h2_unit, robust)


def _product(noise: Array, other: Array) -> Array:
    """``noise @ other``, without the work where no noise passes through, as is usual."""
    return noise @ other if noise.any() else np.zeros((len(noise), other.shape[1]))
