"""Algorithm 1's loop: Z-steps and Y-steps by turns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._models.gain_set import GainSet
from .._numerics.arrays import Array
from .._numerics.errors import InfeasibleError, SolverError
from .._results.history import INTERRUPTED, STOPPED, History, Stopped
from .z_step import Iterate

ZStep = Callable[[Array, Array], Iterate | None]
_WARM_STEPS = 8  # with fewer, Y is still far from the reference's, and drags the gain away


@dataclass(frozen=True, eq=False)
class Iteration:
    """The settings, as in `bilinear_solve`. `rank` is 2n."""

    rank: int
    lambda2: float
    nu: float
    weights: Array
    xi: float
    reweight: int
    tol: float
    max_iter: int
    threshold: float

    @property
    def first_penalty(self) -> Array:
        return np.eye(3 * self.rank + len(self.weights))

    def warmed(self, held: ZStep) -> Array:
        """Y after a few steps in which the gain is held; the usual start if it cannot be."""
        Y = self.first_penalty
        with suppress(SolverError):
            for _ in range(_WARM_STEPS):
                if (Z := held(0 * self.weights, self.nu * Y)) is None:
                    break
                Y = self._y_step(Z.M2)[0]
        return Y

    def run(
        self, step: ZStep, gains: GainSet, history: History, Y: Array, unit: Array | float = 1.0
    ) -> tuple[Array, bool, str]:
        """The truncated gain times `unit`, whether the stop rule was met, and how the run ended."""

        def truncated(K: Array) -> Array:
            return gains.clip(np.where((abs(K) < self.threshold) & ~gains.forced, 0, K))

        W, converged = self.weights, False
        ending = f"reached max_iter={self.max_iter}; raise it, or loosen tol"
        try:
            for k in range(1, self.max_iter + 1):
                if (Z := step(self.lambda2 * W, self.nu * Y)) is None:
                    raise _no_solution(k)
                cost = Z.levels + self.lambda2 * np.sum(W * abs(Z.K)) + self.nu * np.vdot(Y, Z.M2)
                Y, residual = self._y_step(Z.M2)
                if k <= self.reweight:
                    W = 1 / (abs(Z.K) + self.xi)
                nnz = int(np.count_nonzero(truncated(Z.K)))
                history.record(Z.K * unit, float(cost), nnz, residual)
                if converged := self._has_settled(history, unit):
                    ending = "met the stop rule"
                    break
        except Stopped:
            ending = f"was {STOPPED}"
        except (KeyboardInterrupt, SolverError) as error:
            if not history.steps:
                raise
            failed = isinstance(error, SolverError)
            ending = f"ended early: {error}" if failed else f"was {INTERRUPTED}"
        return truncated(history.steps[-1].K / unit) * unit, converged, ending

    def _y_step(self, M2: Array) -> tuple[Array, float]:
        """The projector on all but the 2n leading eigenvectors, and what M2 has there."""
        eigenvalues, U = np.linalg.eigh(M2)
        U = U[:, : -self.rank]
        return U @ U.T, float(abs(eigenvalues[: -self.rank]).sum())

    def _has_settled(self, history: History, unit: Array | float) -> bool:
        """The paper's stop rule, except where K is zero and the rule reads 0 / 0.

        A zero gain may yet grow as Y moves, so there the objective must have settled instead.
        """
        if len(history.steps) < 2:
            return False
        before, last = history.steps[-2:]
        old, new = before.K / unit, last.K / unit
        if max(abs(old).max(), abs(new).max()) > min(self.threshold, 1e-6):
            return bool(np.linalg.norm(new - old, 2) <= self.tol * np.linalg.norm(new, 2))
        return abs(before.objective - last.objective) <= self.tol * abs(last.objective)


def _no_solution(step: int) -> Exception:
    if step > 1:  # the constraints never change, so this claim is false
        return SolverError("the solver called a feasible Z-step infeasible")
    return InfeasibleError(
        "the solver finds no point that meets the LMIs; reduce the uncertainty, or relax mask, "
        "bounds or the added constraints"
    )
