"""The sparsification problem, solved directly in the gain."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.memory import MAX_MEMORY, Room
from .._models.plant import Wiring, make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import as_number
from .._numerics.errors import ConvergenceWarning, warn
from .._numerics.runtime import progress_bar
from .._numerics.workers import working
from .._results.design import SparseDesign
from .._results.history import Callback, History, Stopped
from .goals import for_budget, for_limits, for_price
from .request import as_budget, constrained, make_settings, stop_message
from .stages import Designer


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
    groups : {"sensors", "actuators"} or array_like of int, optional
        Count columns, rows or labelled sets of entries. A negative label is free of charge.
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
    goals = {
        "nnz": nnz,
        "max_price": max_price,
        "max_r2": max_r2,
        "max_rinf": max_rinf,
        "lambda2": lambda2,
    }
    given = [name for name, value in goals.items() if value is not None]
    if len(given) > 1 and given != ["max_r2", "max_rinf"]:
        raise ValueError(
            f"{' and '.join(given)} are different goals; "
            "give one of nnz, max_price, the limits max_r2 and max_rinf, or lambda2"
        )
    limits = _limit(max_r2, "max_r2"), _limit(max_rinf, "max_rinf")
    charge = None if lambda2 is None else as_number(lambda2, "lambda2")
    settings = make_settings(lambda1, effort, tol, max_control)
    with working(n_jobs), progress_bar(progress, "sparsify", "step") as bar:
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        room = Room(max_memory, settings.lambda1 != 0, delay is not None or survive is not False)
        plant, gains = constrained(
            make_plant(sys, K_ref, unc, wiring, room=room),
            settings,
            mask=mask,
            bounds=bounds,
            groups=groups,
            delay=delay,
            survive=survive,
            price=price,
            by_price=max_price is not None or (price is not None and nnz is None),
        )
        budget = max_price if nnz is None else nnz
        budget = None if budget is None else as_budget(budget, gains)
        designer = Designer(plant, gains, settings, History(callback, bar))
        try:
            if budget is not None:
                design = for_budget(designer, budget)
            elif charge is not None:
                design = for_price(designer, charge)
            else:
                design = for_limits(designer, limits if given else None)
        except (KeyboardInterrupt, Stopped) as stop:
            salvaged = designer.salvage(stop_message(stop))
            if salvaged is None:
                raise
            design = salvaged
            if isinstance(stop, KeyboardInterrupt):
                warn(f"sparsify was {design.message}", ConvergenceWarning)
        if design._roll_off_advice:
            warn(design._roll_off_advice)
        return design


def _limit(value: Any, name: str) -> float:
    return np.inf if value is None else as_number(value, name)
