"""The paper's Algorithm 1."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.gain_set import GainSet, make_gain_set
from .._models.plant import Plant, make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import Array, as_count, as_number, like_gain, one_of
from .._numerics.errors import ConvergenceWarning, InfeasibleError, SolverError, warn
from .._numerics.runtime import numerics, progress_bar
from .._results.design import SparseDesign, make_design
from .._results.history import INTERRUPTED, STOPPED, Callback, History, Stopped
from . import sdp
from .rank_problem import RankProblem, require_room, state_problem
from .z_step import PlainStep, TunedStep


def bilinear_solve(
    sys: ct.StateSpace | RankProblem,
    K_ref: Any = None,
    unc: Uncertainties = None,
    *,
    lambda1: float = 0.5,
    lambda2: float = 0.1,
    nu: float = 100,
    weights: Any = None,
    xi: float = 1e-6,
    reweight: int = 3,
    tol: float = 1e-2,
    max_iter: int = 300,
    threshold: float = 5e-5,
    mask: Any = None,
    bounds: Any = None,
    solver: str = "cvxopt",
    callback: Callback | None = None,
    progress: bool | None = None,
    sign: int = -1,
    feedback: str | None = None,
    z_step: str = "auto",
    max_memory: float = sdp.MAX_MEMORY,
) -> SparseDesign:
    """Sparsify a gain by Algorithm 1 of Arastoo and Bahavarnia.

    It minimises ``eps_S + lambda1 eps_y + lambda2 sum(W |K|) + nu tr(Y M2)``, by turns over Y
    and over everything else. Each step costs O(n^6); `sparsify` is far faster and finds better
    gains.

    Parameters
    ----------
    sys : StateSpace or RankProblem
        A `RankProblem` already holds `K_ref`, `unc`, `mask`, `bounds`, `sign` and `feedback`.
    K_ref, unc, sign, feedback
        As in `certify`.
    lambda1, lambda2, nu : float
        The weights of the H-infinity level, the l1 term and the rank penalty.
    weights : array_like, optional
        The first W; by default all ones.
    xi : float
        Reweighting sets ``W = 1 / (|K| + xi)``.
    reweight : int
        Reweight after each of this many first steps.
    tol : float
        Stop once ``||K - K_before|| <= tol ||K||`` in the spectral norm.
    max_iter : int
        The most Z-steps.
    threshold : float
        Smaller entries of the last iterate are set to zero.
    mask, bounds, callback, progress
        As in `sparsify`.
    solver : str
        The name of an SDP solver that PICOS finds.
    z_step : {"auto", "plain"}
        "auto" takes the tuned Z-step, and falls back to plain PICOS for added constraints or
        another solver. The design's `message` says which was used.
    max_memory : float
        Refuse a plant whose Z-step would need more bytes than this.

    Returns
    -------
    SparseDesign
        After Ctrl-C or a solver failure, the last complete iterate, with `converged` False.
        The method may end at a gain that cannot be certified: it then warns.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    >>> design = rs.bilinear_solve(plant, [[1.0, 1.0]], rs.Uncertainty([0, 1], [1, 0], rho=0.1))
    >>> design.certified, design.converged
    (True, True)
    """
    stated = None
    if isinstance(sys, RankProblem):
        given = {"K_ref": K_ref, "unc": unc, "mask": mask, "bounds": bounds, "feedback": feedback}
        given["sign"] = None if sign in (-1, sys._plant.sign) else sign
        if extra := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{extra[0]} comes with a RankProblem; pass it to rank_reformulate")
        stated, plant, gains = sys, sys._plant, sys._gains
    elif K_ref is None:
        raise TypeError("K_ref is missing; pass the reference gain, or a RankProblem as sys")
    else:
        plant = make_plant(sys, K_ref, unc, sign, feedback)
        gains = make_gain_set(plant.K_ref.shape, mask, bounds)
    lambda1, lambda2 = as_number(lambda1, "lambda1"), as_number(lambda2, "lambda2")
    nu, xi = as_number(nu, "nu", positive=True), as_number(xi, "xi", positive=True)
    tol, threshold = as_number(tol, "tol"), as_number(threshold, "threshold")
    reweight = as_count(reweight, "reweight")
    max_iter = as_count(max_iter, "max_iter", positive=True)
    W = like_gain(1 if weights is None else weights, "weights", plant.K_ref.shape)
    if W.min() < 0:
        raise ValueError("weights has a negative entry; make every weight zero or more")
    step, route = _choose_step(stated, plant, gains, lambda1, solver, z_step, max_memory)
    if 0 < abs(plant.K_ref).max() < threshold:
        warn(
            f"every entry of K_ref is below threshold={threshold:g}, so truncation may erase the "
            "whole gain; lower threshold, rescale the controls, or use sparsify"
        )

    def truncated(K: Array) -> Array:
        return gains.clip(np.where((abs(K) < threshold) & ~gains.forced, 0, K))

    rank = 2 * len(plant.A)
    Y = np.eye(3 * rank + len(W))
    converged, ending = False, f"reached max_iter={max_iter}; raise it, or loosen tol"
    with numerics(), progress_bar(progress, "bilinear_solve", "step") as bar:
        history = History(callback, bar)
        try:
            for k in range(1, max_iter + 1):
                if (Z := step(lambda2 * W, nu * Y)) is None:
                    raise _no_solution(k)
                objective = Z.levels + lambda2 * np.sum(W * abs(Z.K)) + nu * np.vdot(Y, Z.M2)
                # The Y-step: project on all but the 2n leading eigenvectors.
                eigenvalues, U = np.linalg.eigh(Z.M2)
                Y = U[:, :-rank] @ U[:, :-rank].T
                if k <= reweight:
                    W = 1 / (abs(Z.K) + xi)
                nnz = int(np.count_nonzero(truncated(Z.K)))
                history.record(Z.K, float(objective), nnz, float(abs(eigenvalues[:-rank]).sum()))
                if converged := _has_settled(history, tol, threshold):
                    ending = "met the stop rule"
                    break
        except Stopped:
            ending = f"was {STOPPED}"
        except (KeyboardInterrupt, SolverError) as error:
            if not history.steps:
                raise
            failed = isinstance(error, SolverError)
            ending = f"ended early: {error}" if failed else f"was {INTERRUPTED}"
        K = truncated(history.steps[-1].K)
        certificate = certificate_of(scaled_loop(plant), K)

    message = f"Algorithm 1 {ending} ({len(history.steps)} steps, {route})"
    if not converged and STOPPED not in ending:
        warn(message, ConvergenceWarning)
    if not certificate.certified:
        warn(f"the gain is not certified: {certificate.reason}; raise nu, or use sparsify")
    return make_design(plant, K, certificate, history.steps, converged, message)


def _has_settled(history: History, tol: float, threshold: float) -> bool:
    """The paper's stop rule, except where K is zero and the rule reads 0 / 0.

    A zero gain may yet grow as Y moves, so there the objective must have settled instead.
    """
    if len(history.steps) < 2:
        return False
    before, last = history.steps[-2:]
    if max(abs(before.K).max(), abs(last.K).max()) > min(threshold, 1e-6):
        return last.change <= tol
    return abs(before.objective - last.objective) <= tol * abs(last.objective)


def _no_solution(step: int) -> Exception:
    if step > 1:  # the constraints never change, so this claim is false
        return SolverError("the solver called a feasible Z-step infeasible")
    return InfeasibleError(
        "the solver finds no point that meets the LMIs; reduce the uncertainty, relax mask, "
        "bounds or the added constraints, or use sparsify if the plant is badly scaled"
    )


def _choose_step(
    stated: RankProblem | None,
    plant: Plant,
    gains: GainSet,
    lambda1: float,
    solver: str,
    z_step: str,
    max_memory: float,
) -> tuple[PlainStep | TunedStep, str]:
    """The Z-step to use, and words for it."""
    one_of(z_step, "z_step", ("auto", "plain"))
    sdp.require_solver(solver)
    why = f"solver is {solver!r}" if solver != "cvxopt" else ""
    if stated and list(map(id, stated.problem.constraints.values())) != list(map(id, stated._own)):
        why = "the problem has constraints of its own"
    tuned = z_step == "auto" and not why
    require_room(plant, max_memory, None if tuned else solver)
    if tuned:
        return TunedStep(plant, gains, lambda1), "tuned Z-step"
    route = "plain PICOS Z-step"
    if z_step == "auto":
        route = f"falling back to the {route} because {why}"
        if len(plant.A) > 8:  # from here on the wait is felt
            warn(f"{route}; it is many times slower than the tuned one")
    return PlainStep(stated or state_problem(plant, gains), lambda1, solver), route
