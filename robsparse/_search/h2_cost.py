"""Lemma 2's bound on the deviation as a smooth function of the gain and the multipliers.

For the state [e; x], with e = x - x_ref, the deviation is block triangular and the uncertainty
reads only x. Its Riccati equation of order 2n then splits into one of order n for X = X_xx and a
Sylvester equation for Y = X_ex. X_ee is never needed: the reference's observability Gramian Q
gives its trace.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.equations import lyapunov, riccati, schur, sylvester
from .hidden_modes import is_optimal

# Poles must stay far enough from the axis for a witness to exist in floating point: the lesser of
# these. Nearer, the final gain cannot be certified; further, slow plants lose good gains.
_RESOLUTION = 1e-10  # of the largest entry of A
_REFERENCE_SHARE = 1e-2  # of the reference's own distance


@dataclass(frozen=True, eq=False)
class H2Value:
    """The squared bound, the Riccati solution, and the gradients in K and theta on request."""

    square: float
    X: Array
    gradient: Callable[[], tuple[Array, Array]]


class H2Cost:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        C, self._form = loop.reference.C, loop.reference.form
        self._Q = lyapunov(self._form.transposed, C.T @ C)
        self._BB = loop.Bd @ loop.Bd.T
        # G is how a control error costs at first order. It vanishes for an H2-optimal reference,
        # and then, without uncertainty, Y and its adjoint drop out.
        self._G = self._Q @ loop.Bu + C.T @ loop.Dzu
        self._coupled = bool(loop.channels.count) or not is_optimal(loop, self._Q)
        resolution = _RESOLUTION * float(abs(loop.reference.A).max())
        self.edge = -min(resolution, -_REFERENCE_SHARE * self._form.abscissa)
        self._start: Array | None = None

    def __call__(self, K: Array, theta: Array) -> H2Value | None:
        """None where the lemma does not hold. With uncertainty, the caller checks the poles."""
        loop, Q, G = self._loop, self._Q, self._G
        KC, change = K @ loop.Cy, (K - loop.K_ref) @ loop.Cy
        A = loop.A + loop.Bu @ KC
        columns, rows = loop.channels.weights(theta)
        D, E = loop.D * columns, (loop.EA + loop.EB @ KC) * rows[:, None]
        if len(E):
            if (solution := riccati(A, self._BB + D @ D.T, E, self._start)) is None:
                return None
            X, form = solution
            self._start = X
        elif (form := schur(A)).abscissa < self.edge:
            X = lyapunov(form, self._BB)
        else:
            return None

        spread, effort = change @ X, loop.Dzu.T @ loop.Dzu @ change
        square = np.vdot(effort, spread)
        if self._coupled:
            Y = sylvester(self._form, form, loop.Bu @ spread + D @ D.T)
            YE = Y @ E.T
            square += 2 * np.vdot(G.T @ Y, change) + np.vdot(Q @ D, D) + np.vdot(Q @ YE, YE)
        if not np.isfinite(square):
            return None

        @cache
        def gradient() -> tuple[Array, Array]:
            # The adjoint is [Q, M; M', L].
            source = change.T @ effort
            if not self._coupled:
                L = lyapunov(form.transposed, source)
                return 2 * (loop.Bu.T @ L + effort) @ X @ loop.Cy.T, theta
            M = sylvester(self._form.transposed, form.transposed, G @ change + Q @ YE @ E)
            cross = change.T @ (loop.Bu.T @ M) + E.T @ (YE.T @ M)
            L = lyapunov(form.transposed, source + cross + cross.T)
            XE = X @ E.T
            on_e, on_x = Q @ YE + M @ XE, M.T @ YE + L @ XE
            in_K = (G + M @ loop.Bu).T @ Y + (loop.Bu.T @ (M + L) + effort) @ X
            in_K += (loop.EB * rows[:, None]).T @ (on_e.T @ Y + on_x.T @ X)
            entering, read = loop.channels.totals(
                ((Q + 2 * M + L) @ D * D).sum(axis=0), (on_e * YE + on_x * XE).sum(axis=0)
            )
            return 2 * in_K @ loop.Cy.T, entering - read

        return H2Value(max(float(square), 0.0), X, gradient)
