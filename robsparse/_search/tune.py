"""From specifications to the controller with the fewest links that is proved to meet them."""

from __future__ import annotations

from typing import Any

from .._models.plants.memory import MAX_MEMORY
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import progress_bar
from .._numerics.support.workers import working
from .._results.history import Callback, History, Stopped
from .._results.tuned import TunedDesign
from .stages.budget import within_budget
from .stages.limits import within_limits
from .stages.run import Run, stop_message
from .tuning import tuning_problem


def tune(
    sys: Any,
    controller: Any,
    goals: Any = None,
    unc: Uncertainties = None,
    *,
    order: int | None = None,
    ties: Any = None,
    seed: int = 0,
    nnz: int | None = None,
    max_price: float | None = None,
    mask: Any = None,
    bounds: Any = None,
    groups: Any = None,
    price: Any = None,
    delay: Any = None,
    survive: Any = False,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
    effort: float = 1.0,
    tol: float = 0.02,
    callback: Callback | None = None,
    progress: bool | None = None,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> TunedDesign:
    """Tune a controller to your own goals, and prove them over all the uncertainty.

    Goals with limits must be met, and the largest of those without is minimised. With `nnz` or
    `max_price`, the pattern is chosen too. Without, the design uses all of the mask if something
    is minimised, and otherwise the fewest links, or the least price, that meet the goals. A gain
    that is 10 times as large must buy at least 0.5 %.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, USS or list of these
        The plant, read as in `certify`. For a list with the same signals, such as operating
        points, every goal holds on each.
    controller : array_like, StateSpace, TransferFunction or PID
        The controller's shape, and a first guess that need not stabilise. Its zeros are no pattern.
    goals : goal or list of goals, optional
        From `hinf_goal`, `h2_goal`, `pole_goal` and `margin_goal`. By default the H-infinity norm
        from d to z is minimised.
    order : int, optional
        The controller's number of states. Its gain is then ``[[Ak, Bk], [Ck, Dk]]``.
    ties : array_like of int, optional
        Shaped like the gain. Entries with the same positive label are equal, ``-j`` is the
        negative of ``j``, and 0 is untied. Tied entries stay or go together, and each is counted.
    seed : int
        Of the random starts that are tried beside the first guess.
    nnz, max_price, mask, bounds, groups, price, callback, progress
        As in `sparsify`. For a `pid`, each array has one entry for each pair of signals.
    effort : float
        Scales the number of starts, and the work spent on patterns. Above 1, the proof's too.
    unc, sign, feedback, controls, measurements, integral_action, tol, delay, survive
        As in `certify`.
    n_jobs, max_memory
        As in `certify`.

    Returns
    -------
    TunedDesign
        Certified, unless Ctrl-C or the callback ended the run before any design met the goals.
        A design from such a run is the best so far, and has `converged` False.

    Raises
    ------
    InfeasibleError
        If no design was proved to meet the goals. Its ``nearest`` came closest.

    Examples
    --------
    >>> G = ct.tf(1, [1, 3, 3, 1])
    >>> load = rs.hinf_goal(loop="S", weight=ct.tf(1, [1000, 1, 0]))
    >>> design = rs.tune(G, rs.pid(kind="PI"), [load, rs.hinf_goal(loop="S", limit=1.4)])
    >>> design.certified, design.ki.round(3).item()
    (True, 0.325)
    """
    given = dict(locals())
    if nnz is not None and max_price is not None:
        raise ValueError("nnz and max_price are different kinds of budget; give one")
    with working(n_jobs), progress_bar(progress, "tune", "step") as bar:
        problem = tuning_problem(given)
        structure, run = problem.structure, Run(problem, History(callback, bar))
        try:
            if nnz is not None or max_price is not None:
                return within_budget(run, problem.budget(max_price if nnz is None else nnz))
            if problem.has_only_limits:
                return within_limits(run, problem.minimised)
            return within_budget(
                run, structure.size(structure.allowed), "tuned every allowed entry"
            )
        except (KeyboardInterrupt, Stopped) as stop:
            if not run.trail:
                raise
            design = run.sparsest_so_far(stop_message(stop))
            design = design or run.design(run.trail[-1], stop_message(stop), hurried=True)
            if isinstance(stop, KeyboardInterrupt):
                warn(f"tune was {design.message}", ConvergenceWarning)
            return design
