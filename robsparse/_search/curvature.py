"""The Gauss-Newton Hessian of the squared H2 deviation, a block of entries at a time.

A change dK changes the loop by T dK Y, where T leads from u to z and Y from d to y. In the
loop's eigenvectors, the squared H2 norm of that product has a closed form.
"""

from __future__ import annotations

import numpy as np

from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.frequency import adjoint, modal_form

_WORST_CONDITION = 1e6  # of the eigenvectors; more loses the Hessian to round-off
_NUDGES = (0, 1e-8, 1e-6, 1e-4, 1e-2, 1)  # coarser steps move the poles further than is needed


class Curvature:
    def __init__(self, loop: Loop, K: Array, theta: Array, X: Array, factor: float) -> None:
        """At K, where Lemma 2 holds with (X, theta); the Hessian is multiplied by `factor`."""
        closed = loop.closed(K)
        poles, V, W = _near_modes(closed.A)
        self._cauchy = cauchy = -1 / (poles[:, None] + poles.conj())
        D, E = closed.weighted(theta)

        # The uncertainty acts as more disturbances, and as more outputs with the weight at which
        # the best multipliers balance the two.
        B, C, direct = W @ np.hstack([loop.Bd, D, X @ E.T]), closed.C @ V, loop.Dzu
        if len(E):
            entering = np.vdot(W @ D, (adjoint(C) @ C * cauchy.T) @ W @ D).real
            weight = np.sqrt(abs(entering) / (abs(np.vdot(E @ X, E)) or 1.0))
            EB = loop.EB * loop.channels.weights(theta)[1][:, None]
            C, direct = np.vstack([C, weight * E @ V]), np.vstack([direct, weight * EB])

        self._Bu, self._Cy = W @ loop.Bu, loop.Cy @ V
        self._P = 2 * factor * self._Cy @ (B @ adjoint(B) * cauchy)
        self._N = adjoint(self._Bu) @ (adjoint(C) @ C * cauchy.T) + direct.T @ C
        self._R, self._S = direct.T @ direct, (self._P @ adjoint(self._Cy)).real

    def diagonal(self) -> Array:
        """The second derivative in each entry of K."""
        dynamic = (self._N * self._Bu.T) @ self._cauchy @ (self._P * self._Cy.conj()).T
        return np.outer(self._R.diagonal(), self._S.diagonal()) + 2 * dynamic.real

    def block(self, rows: Array, columns: Array) -> Array:
        """The Hessian over the entries (rows, columns)."""
        present, place = np.unique(rows, return_inverse=True)
        P, Bu = self._P[columns], self._Bu[:, present].T
        M = np.empty((len(rows), len(rows)))
        for row in present:
            mine = rows == row
            weighted = ((self._N[row] * Bu) @ self._cauchy)[place] * P
            # Re(conj(a) b), as one real product.
            left = np.ascontiguousarray(self._Cy[columns[mine]])
            M[mine] = left.view(float) @ weighted.view(float).T
        return M + M.T + self._R[np.ix_(rows, rows)] * self._S[np.ix_(columns, columns)]


def _near_modes(A: Array) -> tuple[Array, Array, Array]:
    """A stable modal form of A, or of a matrix nearby if A has too few eigenvectors."""
    noise = np.random.default_rng(0).standard_normal(A.shape) * np.median(abs(A).max(axis=1))
    for size in _NUDGES:
        if modes := modal_form(A + size * noise, _WORST_CONDITION):
            break
    else:
        modes = -np.ones(len(A)), np.eye(len(A)), np.eye(len(A))
    poles, V, W = modes
    return -abs(poles.real) + 1j * poles.imag, V.astype(complex), W.astype(complex)
