"""Algorithm 1's loop: Z-steps and Y-steps by turns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._models.controllers.structure import Structure
from .._numerics.support.arrays import Array
from .._numerics.support.errors import InfeasibleError, SolverError
from .._results.history import INTERRUPTED, STOPPED, History, Stopped
from .z_step import Iterate

ZStep = Callable[[Array, Array], Iterate | None]
_WARM_STEPS = 8  # with the gain held, to bring Y near the reference's
_FLAT_STEPS = 2  # over which the objective's fall is judged, since reweighting can raise it
_MET = "met the stop rule"


@dataclass(frozen=True, eq=False)
class Iteration:
    """The settings, as in `bilinear_solve`. `rank` is 2n.

    The rank penalty applies to ``S M2 S'``, where S is `congruence`; the paper's is the identity.
    """

    rank: int
    lambda2: float
    nu: float
    weights: Array
    xi: float
    reweight: int
    tol: float
    max_iter: int
    threshold: float
    congruence: Array

    @property
    def first_penalty(self) -> Array:
        return self.congruence.T @ self.congruence

    def warmed(self, held: ZStep) -> Array:
        """Y after a few steps in which the gain is held; the usual start if it cannot be."""
        Y = self.first_penalty
        with suppress(SolverError):
            for _ in range(_WARM_STEPS):
                Z = held(0 * self.weights, self.nu * Y)
                if Z is None:
                    break
                Y = self._y_step(Z.M2)[0]
        return Y

    def run(
        self,
        step: ZStep,
        structure: Structure,
        history: History,
        Y: Array,
        unit: Array | float = 1.0,
        levels: Callable[[Array], float] | None = None,
    ) -> tuple[Array, bool, str]:
        """The truncated gain times `unit`, whether the stop rule was met, and how the run ended.

        `levels` gives a gain's proved ``eps_S + lambda1 eps_y``. It is for a run that starts at the
        reference, where short steps are no sign of an optimum: the objective must settle as well,
        and the run then goes on along its last step.
        """
        W = self.weights
        ending = f"reached max_iter={self.max_iter}; raise it, or loosen tol"
        try:
            for k in range(1, self.max_iter + 1):
                Z = step(self.lambda2 * W, self.nu * Y)
                if Z is None:
                    raise _no_solution(k)
                cost = Z.levels + self.lambda2 * np.sum(W * abs(Z.K)) + self.nu * np.vdot(Y, Z.M2)
                Y, residual = self._y_step(Z.M2)
                if k <= self.reweight:
                    W = 1 / (abs(Z.K) + self.xi)
                K = self._truncated(Z.K, structure)
                history.record(Z.K * unit, float(cost), int(np.count_nonzero(K)), residual)
                if not self._has_settled(history, unit):
                    continue
                if levels is None:
                    return K * unit, True, _MET
                if self._is_flat(history, _FLAT_STEPS):
                    move = Z.K - history.steps[-2].K / unit
                    K = self._extrapolated(K, move, structure, levels, self.lambda2 * W)
                    return K * unit, True, _MET
        except Stopped:
            ending = f"was {STOPPED}"
        except (KeyboardInterrupt, SolverError) as error:
            if not history.steps:
                raise
            failed = isinstance(error, SolverError)
            ending = f"ended early: {error}" if failed else f"was {INTERRUPTED}"
        return self._truncated(history.steps[-1].K / unit, structure) * unit, False, ending

    def _truncated(self, K: Array, structure: Structure) -> Array:
        return structure.clip(np.where((abs(K) < self.threshold) & ~structure.forced, 0, K))

    def _extrapolated(
        self,
        K: Array,
        move: Array,
        structure: Structure,
        levels: Callable[[Array], float],
        prices: Array,
    ) -> Array:
        """Follow `move` from one entry's zero to the next, for as long as the objective falls.

        A step is about the objective's gradient over nu, so the stop rule is met while entries
        are still creeping towards zero.
        """

        def objective(gain: Array) -> float:
            return levels(gain) + float(np.sum(prices * abs(gain)))

        shrinks = (K * move < 0) & ~structure.forced
        steps_to_zero = np.full(K.shape, np.inf)
        steps_to_zero[shrinks] = -K[shrinks] / move[shrinks]
        best = K
        least = objective(K)
        for steps in np.unique(steps_to_zero[shrinks]):
            is_zero = (K == 0) | (steps_to_zero <= steps)
            trial = self._truncated(np.where(is_zero, 0, K + steps * move), structure)
            cost = objective(trial)
            if not cost < least:
                break
            best = trial
            least = cost
        return best

    def _y_step(self, M2: Array) -> tuple[Array, float]:
        """The projector on all but the 2n leading eigenvectors, and what M2 has there."""
        eigenvalues, U = np.linalg.eigh(self.congruence @ M2 @ self.congruence.T)
        U = self.congruence.T @ U[:, : -self.rank]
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
        return self._is_flat(history, 1)

    def _is_flat(self, history: History, steps: int) -> bool:
        """Whether each of the last `steps` changed the objective by no more than `tol` of it."""
        changes = np.diff([step.objective for step in history.steps[-steps - 1 :]])
        limit = self.tol * abs(history.steps[-1].objective)
        return len(changes) == steps and bool(abs(changes).max() <= limit)


def _no_solution(step: int) -> Exception:
    if step > 1:  # the constraints never change, so this claim is false
        return SolverError("the solver called a feasible Z-step infeasible")
    return InfeasibleError(
        "the solver finds no point that meets the LMIs; reduce the uncertainty, or relax mask, "
        "bounds or the added constraints"
    )
