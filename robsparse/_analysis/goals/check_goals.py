"""The goals of a controller from anywhere."""

from __future__ import annotations

from typing import Any

from ..._models.controllers.pid import PID, PIDLayout
from ..._models.controllers.pid_links import with_pid_links
from ..._models.controllers.structure import with_links
from ..._models.goals.arguments import require_controller
from ..._models.goals.specifications import as_goals
from ..._models.plants.memory import MAX_MEMORY, MemoryLimit
from ..._models.plants.plant import Plant, Wiring, make_plants
from ..._models.uncertain.uncertainty import Uncertainties
from ..._numerics.support.errors import ConvergenceWarning, warn
from ..._numerics.support.runtime import progress_bar
from ..._numerics.support.workers import working
from ..cells.work import Work
from .prove_goals import prove_goals
from .report import GoalReport


def check_goals(
    sys: Any,
    controller: Any,
    goals: Any,
    unc: Uncertainties = None,
    *,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
    tol: float = 0.02,
    effort: float = 1.0,
    progress: bool | None = None,
    delay: Any = None,
    survive: Any = False,
    groups: Any = None,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> GoalReport:
    """Prove a controller's goals over all the uncertainty, or say why they are not met.

    Parameters
    ----------
    sys : StateSpace, USS or TransferFunction, or a list of these
        The plant, continuous or discrete, with inputs ``[d; u]`` and outputs ``[z; y]``. The plants
        of a list have the same signals, and every goal is proved on each.
    controller : array_like, StateSpace, TransferFunction or a design
        The gain or the controller to judge. It need not stabilise.
    goals : goal or sequence of goals
        From `hinf_goal`, `h2_goal`, `pole_goal` and `margin_goal`. None stands for ``hinf_goal()``.
    unc : Uncertainty or sequence of Uncertainty, optional
        Independent blocks of uncertainty.
    sign, feedback, controls, measurements, integral_action, delay, survive, groups
        As in `certify`. If `controller` is the design of a `pid`, then `delay`, `survive` and
        `groups` are about its pairs of signals, as in `tune`.
    tol, effort, progress
        As in `wcgain`. A goal without a limit gets a bound within `tol` of what is attained. One
        with a limit gets that too if it is cheap, and otherwise a bound that keeps the limit.
    n_jobs, max_memory
        As in `certify`.

    Returns
    -------
    GoalReport
        For each goal, its nominal figure, the worst that was found, and the bound that is proved.

    Examples
    --------
    >>> a = rs.ureal("a", 2, plusminus=1)
    >>> report = rs.check_goals(rs.uss(-a, 1, 1, 0), 3.0, rs.hinf_goal(loop="T", limit=0.8))
    >>> report.met, round(report[0].attained, 3), report[0].parameters
    (True, 0.75, {'a': 1.0})
    """
    require_controller(controller, "check_goals")
    goals = as_goals(goals)
    if isinstance(controller, PID):
        raise TypeError(
            "controller is a pid, which has no gains yet; pass it to tune, or pass its transfer "
            "function here"
        )
    with working(n_jobs), progress_bar(progress, "check_goals", "cell") as bar:
        work = Work(tol, effort, bar)
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        memory = MemoryLimit(max_memory, scenarios=delay is not None)
        plants = make_plants(sys, controller, unc, wiring, memory)
        plants = tuple(_on_network(plant, controller, groups, delay, survive) for plant in plants)
        report = prove_goals(plants, goals, work)
    if work.interrupted:
        warn("check_goals was interrupted; its bounds hold, but may be loose", ConvergenceWarning)
    return report


def _on_network(plant: Plant, controller: Any, groups: Any, delay: Any, survive: Any) -> Plant:
    gains = getattr(controller, "_pid", None)
    if gains is None:
        return with_links(plant, groups, delay, survive)
    layout = PIDLayout(PID(gains.kp.shape, gains.kind), float(plant.dt))
    return with_pid_links(plant, layout, groups, delay, survive)
