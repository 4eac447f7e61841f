"""The paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.structure import Structure, make_structure
from .._models.plants.plant import Plant, Wiring, make_plant
from .._models.uncertain.uncertainty import Uncertainties
from .._models.words import counted
from .._numerics.support.arrays import Array, as_count, as_number, like_gain, one_of
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import numerics, progress_bar
from .._results.design import SparseDesign, make_design
from .._results.history import STOPPED, Callback, History
from . import sdp
from .iteration import Iteration
from .outcome import against_reference, with_second_try
from .rank_problem import RankProblem, require_room, state_problem
from .whitening import whitened
from .z_step import PlainStep, TunedStep


def bilinear_solve(
    sys: Any,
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
    controls: Any = None,
    measurements: Any = None,
    z_step: str = "auto",
    max_memory: float = sdp.MAX_MEMORY,
    rescale: bool | None = None,
) -> SparseDesign:
    """Sparsify a gain by Algorithm 1 of Arastoo and Bahavarnia.

    It minimises ``eps_S + lambda1 eps_y + lambda2 sum(W |K|) + nu tr(Y M2)``, by turns over Y
    and over everything else. Each step costs O(n^6); `sparsify` is far faster and finds better
    gains.

    Parameters
    ----------
    sys : StateSpace, USS or RankProblem
        A `RankProblem` already holds `K_ref`, `unc`, `mask`, `bounds`, `sign` and the partition.
    K_ref, unc, sign, feedback, controls, measurements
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
        Stop once ``||K - K_before|| <= tol ||K||`` in the spectral norm. In a rescaled run the
        objective must also change by no more than this fraction.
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
    rescale : bool, optional
        The iterates depend on the units. True runs in ones that suit the default weights, from
        the reference; False keeps yours. By default yours come first, and the others follow if
        the run fails, or ends far from the reference with nothing gained. Added constraints
        always keep yours.

    Returns
    -------
    SparseDesign
        After Ctrl-C or a solver failure, the last complete iterate, with `converged` False.
        The method may end at a gain that cannot be certified: it then warns. It also warns of a
        gain that saves no entry and has a higher bound than the reference. `K` is then the
        reference, if that is no worse in either norm, within `mask` and `bounds`, and you added
        no constraints.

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
        given |= {"controls": controls, "measurements": measurements}
        given["sign"] = None if sign in (-1, sys._plant.sign) else sign
        extra = [name for name, value in given.items() if value is not None]
        if extra:
            raise ValueError(f"{extra[0]} comes with a RankProblem; pass it to rank_reformulate")
        stated = sys
        plant = sys._plant
        structure = sys._gains
    elif K_ref is None:
        raise TypeError("K_ref is missing; pass the reference gain, or a RankProblem as sys")
    else:
        plant = make_plant(sys, K_ref, unc, Wiring(sign, feedback, controls, measurements))
        structure = make_structure(plant.K_ref.shape, mask, bounds)
    lambda1, lambda2 = as_number(lambda1, "lambda1"), as_number(lambda2, "lambda2")
    nu, xi = as_number(nu, "nu", positive=True), as_number(xi, "xi", positive=True)
    tol, threshold = as_number(tol, "tol"), as_number(threshold, "threshold")
    reweight = as_count(reweight, "reweight")
    max_iter = as_count(max_iter, "max_iter", positive=True)
    W = like_gain(1 if weights is None else weights, "weights", plant.K_ref.shape)
    if W.min() < 0:
        raise ValueError("weights has a negative entry; make every weight zero or more")
    if _is_extended(stated) and rescale:
        raise ValueError("rescale cannot apply to constraints that you added; leave it out")
    rank = 2 * len(plant.A)
    identity = np.eye(3 * rank + len(W))
    iteration = Iteration(rank, lambda2, nu, W, xi, reweight, tol, max_iter, threshold, identity)
    step, route = _choose_step(stated, plant, structure, lambda1, solver, z_step, max_memory)
    if 0 < abs(plant.K_ref).max() < threshold and not rescale:
        warn(
            f"every entry of K_ref is below threshold={threshold:g}, so truncation may erase the "
            "whole gain; lower threshold, pass rescale=True, or use sparsify"
        )

    def run(bar: Any, *, scaled: bool) -> SparseDesign:
        history = History(callback, bar)
        if scaled:
            K, converged, ending = _run_rescaled(
                iteration, step, plant, structure, history, lambda1, solver
            )
        else:
            K, converged, ending = iteration.run(step, structure, history, iteration.first_penalty)
        how = f"{counted(len(history.steps), 'steps')}, {route}"
        if scaled:
            how += ", rescaled"
        message = f"Algorithm 1 {ending} ({how})"
        certificate = certificate_of(scaled_loop(plant), K)
        return make_design(plant, K, certificate, history.steps, converged, message)

    is_within_limits = np.array_equal(structure.clip(plant.K_ref), plant.K_ref)
    with numerics(), progress_bar(progress, "bilinear_solve", "step") as bar:
        if rescale is None and not _is_extended(stated):
            design = with_second_try(lambda scaled: run(bar, scaled=scaled))
        else:
            design = run(bar, scaled=bool(rescale))
        design = against_reference(design, is_within_limits and not _is_extended(stated))
    if not design.converged and STOPPED not in design.message:
        warn(design.message, ConvergenceWarning)
    if not design.certified:
        warn(f"the gain is not certified: {design.reason}; raise nu, or use sparsify")
    return design


def _run_rescaled(
    iteration: Iteration,
    like: PlainStep | TunedStep,
    plant: Plant,
    structure: Structure,
    history: History,
    lambda1: float,
    solver: str,
) -> tuple[Array, bool, str]:
    """`Iteration.run` in whitened units, starting from the reference."""
    twin = whitened(plant, structure)
    loop = scaled_loop(plant)
    iteration = replace(iteration, congruence=twin.congruence)

    def levels(K: Array) -> float:
        proved = certificate_of(loop, K * twin.unit)
        return (proved.h2_bound / twin.h2_unit) ** 2 + lambda1 * proved.hinf_bound / twin.hinf_unit

    start = twin.structure.clip(twin.plant.K_ref)
    only_start = replace(twin.structure, low=start, high=start)
    Y = iteration.warmed(_new_step(like, twin.plant, only_start, lambda1, solver))
    step = _new_step(like, twin.plant, twin.structure, lambda1, solver)
    return iteration.run(step, twin.structure, history, Y, twin.unit, levels)


def _is_extended(stated: RankProblem | None) -> bool:
    if stated is None:
        return False
    return list(map(id, stated.problem.constraints.values())) != list(map(id, stated._own))


def _new_step(
    like: PlainStep | TunedStep, plant: Plant, structure: Structure, lambda1: float, solver: str
) -> PlainStep | TunedStep:
    if isinstance(like, TunedStep):
        return TunedStep(plant, structure, lambda1)
    return PlainStep(state_problem(plant, structure), lambda1, solver)


def _choose_step(
    stated: RankProblem | None,
    plant: Plant,
    structure: Structure,
    lambda1: float,
    solver: str,
    z_step: str,
    max_memory: float,
) -> tuple[PlainStep | TunedStep, str]:
    """The Z-step to use, and words for it."""
    one_of(z_step, "z_step", ("auto", "plain"))
    sdp.require_solver(solver)
    why = f"solver is {solver!r}" if solver != "cvxopt" else ""
    if _is_extended(stated):
        why = "the problem has constraints of its own"
    tuned = z_step == "auto" and not why
    require_room(plant, max_memory, None if tuned else solver)
    if tuned:
        return TunedStep(plant, structure, lambda1), "tuned Z-step"
    route = "plain PICOS Z-step"
    if z_step == "auto":
        route = f"falling back to the {route} because {why}"
        if len(plant.A) > 8:  # from here on the wait is felt
            warn(f"{route}; it is many times slower than the tuned one")
    return PlainStep(stated or state_problem(plant, structure), lambda1, solver), route
