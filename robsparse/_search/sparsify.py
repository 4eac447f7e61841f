"""The sparsification problem, solved directly in the gain."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.plants.memory import MAX_MEMORY
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.support.arrays import as_number
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import progress_bar
from .._numerics.support.workers import working
from .._results.design import SparseDesign
from .._results.history import Callback, History, Stopped
from .costs.goal import Goal
from .costs.h2_deviation import H2Deviation
from .costs.hinf_deviation import HinfDeviation
from .fitting.combination import WeightedSum
from .imitation import Imitation, imitation_problem
from .patterns.refit import polish
from .stages.budget import within_budget
from .stages.limits import within_limits
from .stages.price import at_price
from .stages.run import Run, stop_message
from .stages.start import start

_DEFAULT_SLACK = 0.1  # how far the bound may exceed a dense gain's when no goal is given


def sparsify(
    sys: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    nnz: int | None = None,
    max_r2: float | None = None,
    max_rinf: float | None = None,
    lambda1: float | None = None,
    lambda2: float | None = None,
    mask: Any = None,
    bounds: Any = None,
    groups: Any = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    effort: float = 1.0,
    integral_action: Any = None,
    tol: float = 0.02,
    max_control: float | None = None,
    price: Any = None,
    max_price: float | None = None,
    delay: Any = None,
    survive: Any = False,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
    goals: Any = None,
) -> SparseDesign:
    """Find a sparse gain whose loop provably stays close to the reference's.

    The cost is ``h2_bound**2 + lambda1 * hinf_bound + lambda2 * nnz``. Give one goal: `nnz`,
    `max_price`, the limits, or `lambda2`. With none, the result is the sparsest gain found whose
    `r2_bound` is within 0.1 of a dense gain's. For constant parameters, delays and lost links,
    the search minimises the true worst case, and proves it afterwards.

    Parameters
    ----------
    sys, K_ref, unc, sign, feedback, controls, measurements, integral_action, tol, delay, survive
        As in `certify`. The reference need not be robustly stable.
    nnz : int, optional
        Minimise the cost with at most this many entries, or groups.
    max_r2, max_rinf : float, optional
        Find the sparsest gain whose certified relative bounds are within these fractions.
    lambda1 : float, optional
        The weight on `hinf_bound`; 0 leaves H-infinity out of the search, which is faster. By
        default the cost is proportional to ``r2_bound**2 + 0.5 * rinf_bound``.
    lambda2 : float, optional
        The price of one entry or group, in the units of ``h2_bound**2``.
    mask : array_like of bool, optional
        True where an entry may be non-zero. Without it, a controller with states gets no
        feedthrough where a row or a column of the reference's Dk is zero.
    bounds : (low, high), optional
        Limits on the entries, as numbers or arrays. None or infinity leaves a side open.
    groups : {"sensors", "actuators"}, a list of both, or array_like of int, optional
        Count columns, rows, both, or labelled sets of entries. A negative label is free of charge.
    callback : callable, optional
        Called with each `Step`. It may raise ``StopIteration`` to end the run.
    progress : bool, optional
        Show a progress bar. By default one appears for long runs at a terminal or in a notebook.
    effort : float
        Scales the work spent on looking for a better pattern. Above 1, it scales the proof's too.
    max_control : float, optional
        A limit on the design's `control_ratio`, beside any goal.
    price : array_like, optional
        Of each entry, or of each group; a group's is its dearest entry's. Every goal but `nnz`
        then counts the total price in place of the entries.
    max_price : float, optional
        Minimise the cost within this total price.
    n_jobs, max_memory
        As in `certify`.
    goals : goal or list of goals, optional
        Limits beside the deviation, as in `tune`. The design's `goals` has their proofs.

    Returns
    -------
    SparseDesign
        Always certified. If Ctrl-C or the callback ends the run, it is the sparsest certified
        gain so far, with `converged` False, and may miss the goal.

    Raises
    ------
    InfeasibleError
        If no certified gain was found that meets the goal.

    Warns
    -----
    UserWarning
        If the design's bandwidth or high-frequency gain is over ten times the reference's.

    Examples
    --------
    >>> net = rs.ieee39()
    >>> sys = rs.swing_model(net)
    >>> K_lqr, _, _ = ct.lqr(sys, np.eye(20), 10 * np.eye(10))
    >>> design = rs.sparsify(sys, K_lqr, rs.link_uncertainty(net, 31, 32, 0.3), nnz=15)
    >>> design.nnz, design.certified, design.r2 < 0.05
    (15, True, True)
    """
    given = dict(locals())
    aims = ("nnz", "max_price", "max_r2", "max_rinf", "lambda2")
    asked = [name for name in aims if given[name] is not None]
    if len(asked) > 1 and asked != ["max_r2", "max_rinf"]:
        raise ValueError(
            f"{' and '.join(asked)} are different goals; "
            "give one of nnz, max_price, the limits max_r2 and max_rinf, or lambda2"
        )
    numbers = {name: as_number(given[name], name) for name in asked}
    with working(n_jobs), progress_bar(progress, "sparsify", "step") as bar:
        problem = imitation_problem(given)
        run = Run(problem, History(callback, bar))
        try:
            if nnz is not None or max_price is not None:
                design = within_budget(run, problem.budget(given[asked[0]]))
            elif lambda2 is not None:
                design = at_price(run, numbers["lambda2"], problem.cost_unit)
            elif asked:
                design = within_limits(run, _limits(problem, **numbers))
            else:
                design = _near_dense(run, problem)
        except (KeyboardInterrupt, Stopped) as stop:
            salvaged = run.sparsest_so_far(stop_message(stop))
            if salvaged is None:
                raise
            design = salvaged
            if isinstance(stop, KeyboardInterrupt):
                warn(f"sparsify was {design.message}", ConvergenceWarning)
        if design._roll_off_advice:
            warn(design._roll_off_advice)
        return design


def _limits(problem: Imitation, max_r2: float = np.inf, max_rinf: float = np.inf) -> list[Goal]:
    if problem.loop.lacks_h2 and max_r2 < np.inf:
        raise ValueError(
            "max_r2 cannot apply, because the reference's H2 norm is infinite; pass max_rinf"
        )
    if max_rinf == np.inf:
        return [H2Deviation(limit=max_r2)]
    return [H2Deviation(limit=max_r2), HinfDeviation(limit=max_rinf)]


def _near_dense(run: Run, problem: Imitation) -> SparseDesign:
    """The sparsest gain within a slack of a dense one: in H2, if there is such a norm."""
    has_h2, search = not problem.loop.lacks_h2, run.search
    if has_h2:
        search = run.search_for(WeightedSum((H2Deviation(),), problem.constraints))
    dense = polish(search, start(run, search))
    design = run.design(dense, "")
    if not has_h2:
        return within_limits(
            run, _limits(problem, max_rinf=design.rinf_bound + _DEFAULT_SLACK), dense
        )
    r2 = design.r2_bound
    if not (design.certified and run.has_scenarios):
        r2 = min(r2, dense.figures[0])
    return within_limits(run, _limits(problem, max_r2=r2 + _DEFAULT_SLACK), dense)
