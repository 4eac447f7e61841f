"""A semidefinite program with an l1 term and one free block, for CVXOPT's cone solver.

CVXOPT runs the interior-point loop. This module supplies its Newton systems, with the free block
and the l1 term's epigraph variables eliminated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxopt
import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from .._numerics.support.arrays import Array
from .._numerics.support.errors import SolverError
from .matrix_unknowns import Affine, Layout, Unknown, fill_hessian

# The residuals fall in step with the gap until round-off lifts the dual one, so the gap decides.
_OPTIONS = {"show_progress": False, "maxiters": 80, "reltol": 1e-7, "refinement": 2}


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal x and M, with the slack and the dual variable of each cone."""

    x: Array
    M: Array
    slacks: list[Array]
    duals: list[Array]


def _is_accurate(result: dict[str, Any], scale: float) -> bool:
    """Optimal, or stalled so near to the optimum that the step is as good."""
    if result["status"] != "unknown":
        return bool(result["status"] == "optimal")
    residual = max(result["primal infeasibility"], result["dual infeasibility"] / 100)
    return bool(
        residual < 1e-5 and result["gap"] < 1e-5 * max(abs(result["primal objective"]), scale)
    )


class ConeProgram:
    """Minimise ``c x + <Y, M> + sum(prices * abs(k))``, where k is the unknown `gain`.

    Each of `lmis` must be positive semidefinite, and ``low <= k <= high``. So must M, which is
    `penalised` plus a free symmetric block in its last `free` rows and columns.
    """

    def __init__(
        self,
        layout: Layout,
        penalised: Affine,
        free: int,
        lmis: Sequence[Affine],
        gain: Unknown,
        limits: tuple[Array, Array],
        prices: Array,
    ) -> None:
        self._cones = [penalised, *lmis]
        self._free = free
        self._k = gain.span
        self._reduced = layout.size
        self._priced = np.flatnonzero(prices > 0)
        self._prices = prices[self._priced]
        self._t = slice(layout.size, layout.size + len(self._priced))
        rows, columns = np.triu_indices(free)
        self._block = Unknown((free, free), rows, columns, self._t.stop, True)

        # Linear rows: factor * k[entry] - t <= 0 twice for each price, then the limits.
        below, above = (np.flatnonzero(np.isfinite(limit)) for limit in limits)
        self._entry = np.concatenate([self._priced, self._priced, below, above])
        root = np.sqrt(self._prices)  # shares a large price between the row and the objective
        self._factor = np.concatenate([root, -root, -np.ones(len(below)), np.ones(len(above))])
        right = np.concatenate([np.zeros(2 * len(root)), -limits[0][below], limits[1][above]])
        self._h = self._packed(right, [cone.constant for cone in self._cones])
        self._scaling: Array | None = None
        self._H = np.empty((self._reduced, self._reduced))

    def solve(self, c: Array, Y: Array, near: Solution | None) -> Solution | None:
        """The optimum, from a neighbouring program's if there is one; None if infeasible."""
        cost = np.zeros(self._block.span.stop)
        cost[: self._reduced] = c
        cost[self._t] = np.sqrt(self._prices)
        self._cones[0].add_adjoint(Y, cost)
        cost[self._block.span] = self._block.pull_back(Y[-self._free :, -self._free :])
        dims = {"l": len(self._entry), "q": [], "s": [len(cone.constant) for cone in self._cones]}
        failures = []
        # CVXOPT takes an objective above 1 / feastol for infeasibility, so the last attempt has a
        # smaller objective and a tighter tolerance. That verdict stands only if this finds nothing.
        scale = min(100 / float(Y.diagonal().max()), 1.0)
        attempts: list[tuple[Solution | None, float, float]] = []
        if near:
            attempts.append((near, scale, 1e-5))
        attempts += [(None, scale, 1e-5), (None, 1e-3 * scale, 1e-8)]
        for neighbour, scale, feastol in attempts:
            self._scaling = None
            try:
                result = cvxopt.solvers.conelp(
                    cvxopt.matrix(scale * cost),
                    self._apply,
                    cvxopt.matrix(self._h),
                    dims,
                    kktsolver=self._factorise,
                    options=_OPTIONS | {"feastol": feastol, "abstol": 1e-7 * scale},
                    **(self._warm_start(neighbour, Y, scale) if neighbour else {}),
                )
            except (ArithmeticError, ValueError) as error:
                failures.append(f"{type(error).__name__}: {error}")
                continue
            if _is_accurate(result, scale):
                x = np.array(result["x"]).ravel()
                slacks, duals = (self._unpacked(np.array(result[key]).ravel())[1] for key in "sz")
                M = self._cones[0].constant + self._images(x)[1][0]
                return Solution(x[: self._reduced], M, slacks, [Z / scale for Z in duals])
            failures.append(f"status {result['status']!r}")
        if "status 'primal infeasible'" in failures:
            return None
        raise SolverError(f"cvxopt failed with {failures[-1]}")

    def _warm_start(self, near: Solution, Y: Array, scale: float) -> dict[str, Any]:
        """A neighbouring program's solution, moved back into the interior of the cones.

        The insets are small beside M's identity block, and beside Y, which is most of M's dual.
        """
        inset = 0.03
        dual_inset = 0.005 * float(Y.diagonal().max())
        x = np.zeros(self._block.span.stop)
        x[: self._reduced] = near.x
        x[self._t] = np.sqrt(self._prices) * abs(x[self._k][self._priced])
        x[self._block.span] = self._block.entries(near.M[-self._free :, -self._free :])
        rows = np.maximum(self._h[: len(self._entry)] + self._images(x)[0], 0) + inset
        prices = np.full(len(rows), dual_inset)
        prices[: 2 * len(self._priced)] += np.tile(np.sqrt(self._prices) / 2, 2)
        s = self._packed(rows, [M + inset * np.eye(len(M)) for M in near.slacks])
        z = self._packed(prices, [M + dual_inset * np.eye(len(M)) for M in near.duals])
        primal = {"x": cvxopt.matrix(x), "s": cvxopt.matrix(s)}
        return {"primalstart": primal, "dualstart": {"z": cvxopt.matrix(scale * z)}}

    @staticmethod
    def _packed(rows: Array, matrices: Sequence[Array]) -> Array:
        return np.concatenate([rows, *(matrix.ravel() for matrix in matrices)])

    def _unpacked(self, z: Array) -> tuple[Array, list[Array]]:
        """CVXOPT keeps only the lower triangles, column by column."""
        start = len(self._entry)
        matrices = []
        for cone in self._cones:
            size = len(cone.constant)
            upper = np.triu(z[start : start + size**2].reshape(size, size))
            matrices.append(upper + upper.T - np.diag(upper.diagonal()))
            start += size**2
        return z[: len(self._entry)].copy(), matrices

    def _images(self, x: Array) -> tuple[Array, list[Array]]:
        """``-G x``, by cone."""
        rows = -self._factor * x[self._k][self._entry]
        rows[: 2 * len(self._priced)] += np.tile(x[self._t], 2)
        matrices = [cone.linear(x) for cone in self._cones]
        matrices[0][-self._free :, -self._free :] += self._block.matrix(x)
        return rows, matrices

    def _adjoint(self, rows: Array, matrices: Sequence[Array]) -> Array:
        """``-G' z``."""
        x = np.zeros(self._block.span.stop)
        x[self._k] = -self._by_entry(self._factor * rows)
        x[self._t] = rows[: 2 * len(self._priced)].reshape(2, -1).sum(axis=0)
        for cone, Z in zip(self._cones, matrices, strict=True):
            cone.add_adjoint(Z, x)
        x[self._block.span] = self._block.pull_back(matrices[0][-self._free :, -self._free :])
        return x

    def _by_entry(self, rows: Array) -> Array:
        return np.bincount(self._entry, rows, self._k.stop - self._k.start)

    def _apply(
        self, u: Any, v: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N"
    ) -> None:
        """``v = alpha G u + beta v``, or the same with G'."""
        source = np.asarray(u).ravel()
        target = np.asarray(v).ravel()
        if trans == "N":
            image = self._packed(*self._images(source))
        else:
            image = self._adjoint(*self._unpacked(source))
        target[:] = beta * target - alpha * image

    def _factorise(self, W: dict[str, Any]) -> Callable[[Any, Any, Any], None]:
        """Factor ``G' inv(W) inv(W') G``, and return what solves CVXOPT's KKT system with it."""
        free = self._free
        priced = len(self._priced)
        di = np.array(W["di"]).ravel()
        roots = [np.array(rti).T for rti in W["rti"]]  # a cone's dM is scaled to root dM root'
        before = self._scaling
        self._scaling = np.linalg.norm(roots[0], axis=0)
        if before is not None and abs(self._scaling / before - 1).max() < 1e-3:
            raise ArithmeticError("stalled")  # CVXOPT then returns its current iterate
        # Turn the first root so that the free block reaches only the leading corner of the scaled
        # matrix. That corner then drops out, which leaves tr(P dM P dM) - tr(T dM T dM) with
        # P = T + S. Written as tr((2 T + S) dM S dM), it has no cancellation.
        turn, R = np.linalg.qr(np.roll(roots[0], free, axis=1))
        corner = R[:free, :free]
        roots[0] = np.roll(R, -free, axis=1)
        T, S = (part.T @ part for part in (roots[0][:free], roots[0][free:]))
        forms = [(self._cones[0], 2 * T + S, S)]
        for cone, root in zip(self._cones[1:], roots[1:], strict=True):
            P = root.T @ root
            forms.append((cone, P, P))

        a, b = (di[: 2 * priced] ** 2).reshape(2, priced)
        curvature = (self._factor * di) ** 2
        curvature[: 2 * priced] = np.tile(2 * self._prices * a * b / (a + b), 2)
        coupling = self._factor[:priced] * (b - a) / (a + b)  # of k with t, over t's own term
        factor = self._cholesky(forms, self._by_entry(curvature))
        k_priced = self._k.start + self._priced

        def two_sided(M: Array, trans: str) -> Array:
            half = la.solve_triangular(corner, M, trans=trans, check_finite=False)
            return la.solve_triangular(corner, half.T, trans=trans, check_finite=False)

        def solve(x: Any, _: Any, z: Any) -> None:
            bx = np.asarray(x).ravel()
            bz = np.asarray(z).ravel()
            rows, matrices = self._unpacked(bz)
            scaled = [root @ M @ root.T for root, M in zip(roots, matrices, strict=True)]
            # The free block's own equation fixes the corner of the scaled dual variable.
            own = self._block.matrix(bx)
            fixed = two_sided((own + np.diag(own.diagonal())) / 2, "T")
            known = [scaled[0].copy(), *scaled[1:]]
            known[0][:free, :free] = fixed
            duals = [root.T @ M @ root for root, M in zip(roots, known, strict=True)]
            right = bx - self._adjoint(di**2 * rows, duals)
            right[k_priced] -= coupling * right[self._t]

            step = np.zeros_like(right)
            step[: self._reduced] = lapack.dpotrs(factor, right[: self._reduced], lower=1)[0]
            step[self._t] = right[self._t] / (a + b) - coupling * step[k_priced]
            moved, images = self._images(step)
            for total, root, image in zip(scaled, roots, images, strict=True):
                total += root @ image @ root.T
            block = two_sided(fixed - scaled[0][:free, :free], "N")
            step[self._block.span] = self._block.entries(block)
            scaled[0][:free, :free] = fixed
            scaled[0] = turn @ scaled[0] @ turn.T
            bx[:] = step
            bz[:] = -self._packed(di * (rows + moved), scaled)

        return solve

    def _cholesky(self, forms: Sequence[tuple[Affine, Array, Array]], extra: Array) -> Array:
        """Near the optimum round-off can cost definiteness; CVXOPT's refinement absorbs a ridge."""
        H = self._H
        for ridge in (1e-15, 1e-13, 1e-10):
            fill_hessian(H, forms)
            diagonal = np.einsum("ii->i", H)
            diagonal[self._k] += extra
            diagonal *= 1 + ridge
            diagonal[diagonal == 0] = 1  # an unknown that nothing depends on
            factor, info = lapack.dpotrf(H.T, lower=1, overwrite_a=1, clean=0)
            if info == 0:
                return factor
        raise ArithmeticError("the Newton system is singular")
