"""Lemma 2's bound on the deviation as a smooth function of the gain and the multipliers.

For the state [e; x], with e = x - x_ref, the deviation is block triangular and the uncertainty
reads only x. Its Riccati equation of order 2n then splits into one of order n for X = X_xx and a
Sylvester equation for Y = X_ex. X_ee is never needed: the reference's observability Gramian Q
gives its trace. Without blocks that may vary in time, the bound is the deviation itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.equations import Factored, Schur, factored, lyapunov, riccati, schur, sylvester
from .._numerics.lazy import once
from .._numerics.time_domain import abscissa, advanced
from .closed_loop import Closed
from .hidden_modes import first_order_cost, is_optimal

# Poles must stay far enough from the axis for a witness to exist in floating point: the lesser of
# these. Nearer, the final gain cannot be certified; further, slow plants lose good gains.
_RESOLUTION = 1e-10  # of the largest entry of A
_REFERENCE_SHARE = 1e-2  # of the reference's own distance
# Of Newton's last correction. The second saves a step on a large plant, and leaves the cost good to
# about five digits.
_TOL, _LEAN_TOL = 1e-7, 1e-4


@dataclass(frozen=True, eq=False)
class H2Value:
    """The squared bound, the Riccati gain, and the gradients in K and theta on request."""

    square: float
    L: Array
    gradient: Callable[[], tuple[Array, Array]]


class H2Cost:
    def __init__(self, loop: Loop, bandwidth: float, lean: bool = False) -> None:
        """Feedthrough from d to z counts as if it had this bandwidth."""
        self._channels, self._bandwidth, h = loop.channels, bandwidth, loop.step
        (self._A, B, C, D), (_, w, u, z, _, _) = loop.around_reference, loop.ports
        self._form, self._Bw, self._Bu, Dzu = loop.reference.form, B[:, w], B[:, u], D[z, u]
        self._Q = lyapunov(self._form.transposed, C[z].T @ C[z])
        # G is how a control error costs at first order. It vanishes for an H2-optimal reference,
        # and then, without uncertainty, Y and its adjoint drop out.
        self._G, self._QB = first_order_cost(loop, self._Q), self._Q @ self._Bu
        self._direct, self._pushed = Dzu.T @ Dzu, self._Bu.T @ self._QB
        self._R = self._direct + h * self._pushed
        self._coupled = bool(loop.channels.count) or not is_optimal(loop, self._Q)
        resolution = _RESOLUTION * float(abs(self._A).max())
        self.edge = -min(resolution, -_REFERENCE_SHARE * abscissa(self._A, h))
        self._start: Array | None = None
        self._tol = _LEAN_TOL if lean else _TOL
        self._squared = factored(self._A, h)
        self._factor: Callable[[Array, float], Factored] = factored
        if isinstance(self._squared, Schur) or self._squared.abscissa > 0:
            self._factor = schur

    def __call__(self, closed: Closed, theta: Array) -> H2Value | None:
        """None where the lemma does not hold. With uncertainty, the caller checks the poles."""
        (A, inputs, outputs, direct), (d, w, u, _, v, y) = closed.matrices, closed.ports
        h, Q, G, Bu = closed.step, self._Q, self._G, self._Bu
        columns, rows = self._channels.weights(theta)
        B, D, Dyd = inputs[:, d], inputs[:, w] * columns, direct[y, d]
        E, F = outputs[v] * rows[:, None], direct[v, d] * rows[:, None]
        # The error's cause, (K - K_ref) y, is Cc x + Dc d.
        Cc, Dc = closed.change @ outputs[y], closed.change @ Dyd
        fed = bool(Dyd.any())
        if len(E):
            through = (B @ F.T, F @ F.T) if fed else None
            Q_x = B @ B.T + D @ D.T
            solution = riccati(
                A, Q_x, E, self._start, self._tol, step=h, direct=through, factor=self._factor
            )
            if solution is None:
                return None
            X, form, L = solution
            self._start, A, B = X, A + L @ E, B + L @ F
        elif (form := self._factor(A, h)).abscissa < self.edge:
            X, L = lyapunov(form, B @ B.T), D
        else:
            return None

        reference = self._form if isinstance(form, Schur) else self._squared
        spread, effort = Cc @ X, self._R @ Cc
        square = np.vdot(effort, spread)
        noise = (self._pushed + self._bandwidth * self._direct) @ Dc if fed else 0 * Dc
        square += np.vdot(noise, Dc)
        if self._coupled:
            De, caused = self._Bw * columns, advanced(A, spread.T, h).T + (Dc @ B.T if fed else 0)
            Y = sylvester(reference, form, Bu @ caused + De @ D.T)
            Le = cross = advanced(self._A, Y @ E.T, h) + Bu @ (h * spread @ E.T + Dc @ F.T)
            if len(E) and (h or fed):
                Le = np.linalg.solve(np.eye(len(E)) - h * E @ X @ E.T - F @ F.T, cross.T).T
            square += 2 * np.vdot(G.T @ Y, Cc) + np.vdot(Q @ De, De) + np.vdot(Q @ Le, cross)
        if not np.isfinite(square):
            return None

        @once
        def gradient() -> tuple[Array, Array]:
            # The adjoint is [Q, M; M', N]. A change of gain enters x by Bx, and its cause by J.
            Bx, XC = inputs[:, u], X @ outputs[y].T
            J = np.eye(len(Cc)) + closed.change @ direct[y, u]
            moved, source = advanced(A, XC, h) + (B @ Dyd.T if fed else 0), Cc.T @ effort
            in_cause = effort @ XC + (noise @ Dyd.T if fed else 0)
            if not self._coupled:
                return 2 * (
                    J.T @ in_cause + Bx.T @ lyapunov(form.transposed, source) @ moved
                ), theta
            QL, YC = Q @ Le, Y @ outputs[y].T
            forcing = G @ Cc + advanced(self._A.T, QL, h) @ E
            M = sylvester(reference.transposed, form.transposed, forcing)
            MB, ML = M.T @ Bu, M.T @ Le
            half = advanced(A.T, MB, h) @ Cc + advanced(A.T, ML, h) @ E
            half += h * E.T @ (QL.T @ Bu @ Cc + Le.T @ QL @ E / 2)
            N = lyapunov(form.transposed, source + half + half.T)
            # How e moves with y: the part through the cause, and the rest.
            read = h * E @ XC + F @ Dyd.T
            rest = advanced(self._A, YC, h) + Le @ read
            on_e = rest + Bu @ (h * Cc @ XC + Dc @ Dyd.T)
            in_cause += G.T @ YC + Bu.T @ QL @ read + MB.T @ moved
            on_x = M.T @ on_e + N @ moved
            in_K = J.T @ in_cause + Bx.T @ on_x
            if not len(E):
                return 2 * in_K, theta
            in_K += (direct[v, u] * rows[:, None]).T @ (QL.T @ on_e + ML.T @ moved + L.T @ on_x)
            entering, reading = self._channels.totals(
                (Q @ De * De + (2 * M.T @ De + N @ D) * D).sum(axis=0),
                (QL * Le + (2 * ML + N @ L) * L).sum(axis=0),
            )
            return 2 * in_K, entering - reading

        return H2Value(max(float(square), 0.0), L, gradient)
