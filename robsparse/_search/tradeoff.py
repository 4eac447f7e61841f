"""Designs for many budgets in one pass."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._models.gain_set import GainSet
from .._models.memory import MAX_MEMORY, Room
from .._models.plant import Wiring, make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import as_array
from .._numerics.errors import ConvergenceWarning, InfeasibleError, warn
from .._numerics.runtime import progress_bar
from .._numerics.workers import working
from .._results.design import SparseDesign
from .._results.front import Tradeoff
from .._results.history import Callback, History, Stopped
from .objective import Point
from .request import as_budget, constrained, make_settings, stop_message
from .stages import Designer, Pending

# The default front. Less leaves gaps or ends early; more spends time on designs of little use.
_BUDGETS = 14
_MOST_R2_RISE = 1  # above the dense gain's


def tradeoff(
    sys: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    nnz: Any = None,
    lambda1: float | None = None,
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
    max_price: Any = None,
    delay: Any = None,
    survive: Any = False,
    n_jobs: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Tradeoff:
    """Design for many budgets, each one starting from the design before it.

    Parameters
    ----------
    sys, K_ref, unc, sign, feedback, controls, measurements, integral_action, tol, delay, survive
        As in `certify`.
    nnz : sequence of int, optional
        The budgets, in any order. By default up to 14, falling geometrically from a dense gain
        until the search is stuck or `r2_bound` has grown by more than 1.
    max_price : sequence of float, optional
        Budgets of price, in place of `nnz`.
    lambda1, mask, bounds, groups, callback, progress, effort, max_control, price
        As in `sparsify`.
    n_jobs, max_memory
        As in `certify`. Each design is proved while the next is sought.

    Returns
    -------
    Tradeoff
        After Ctrl-C, the designs that were finished.

    Raises
    ------
    InfeasibleError
        If a given budget cannot be met. Its ``nearest`` is the `Tradeoff` of those that were.

    Examples
    --------
    >>> sys = rs.swing_model(rs.ieee39())
    >>> K_lqr, _, _ = ct.lqr(sys, np.eye(20), 10 * np.eye(10))
    >>> front = rs.tradeoff(sys, K_lqr, nnz=[5, 20, 10], lambda1=0)
    >>> [design.nnz for design in front]
    [5, 20, 10]
    """
    if nnz is not None and max_price is not None:
        raise ValueError("nnz and max_price are different kinds of budget; give one")
    settings, given = (
        make_settings(lambda1, effort, tol, max_control),
        max_price if nnz is None else nnz,
    )
    with working(n_jobs), progress_bar(progress, "tradeoff", "step") as bar:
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
        budgets = _budgets(given, gains)
        front = _Front(Designer(plant, gains, settings, History(callback, bar)))
        try:
            front.trace(sorted(set(budgets), reverse=True), open_ended=given is None)
        except InfeasibleError as error:
            front.collect(strict=False)
            if front.designs:
                error.nearest = front.result(budgets, converged=False)
                error.args = (f"{error}. Its .nearest holds the budgets that were met",)
            raise
        except (KeyboardInterrupt, Stopped) as stop:
            front.collect(waiting=isinstance(stop, Stopped), strict=False)
            if not front.designs:
                if (design := front.designer.salvage(stop_message(stop))) is None:
                    raise
                budgets = [gains.size(design.K != 0)]
                front.designs[budgets[0]] = design
            if isinstance(stop, KeyboardInterrupt):
                warn(f"tradeoff was {stop_message(stop)}", ConvergenceWarning)
            result = front.result(budgets, converged=False)
        else:
            result = front.result(list(front.designs) if given is None else budgets, converged=True)
        if result._roll_off_advice:
            warn("; ".join(result._roll_off_advice))
        return result


def _budgets(given: Any, gains: GainSet) -> list[float]:
    name, step = "nnz" if gains.prices is None else "max_price", gains.least_step
    if given is None:
        most, least = gains.size(gains.allowed), gains.size(gains.forced)
        spaced = np.geomspace(max(most, step), max(least, step), _BUDGETS)
        spaced = spaced.round().astype(int) if gains.prices is None else spaced
        return sorted(set(spaced.tolist()), reverse=True)
    listed = as_array(sorted(given) if isinstance(given, set) else given, name)
    if not listed.size:
        raise ValueError(f"{name} is empty; pass at least one budget, or None")
    return [as_budget(budget, gains) for budget in listed.ravel()]


class _Front:
    def __init__(self, designer: Designer) -> None:
        self.designer = designer
        self.designs: dict[float, SparseDesign] = {}
        self._pending: dict[float, Pending] = {}

    def collect(self, *, waiting: bool = True, strict: bool = True) -> None:
        """Take in the designs whose proofs were left to run beside the search."""
        for pending in reversed(self._pending.values()) if waiting else ():
            pending.proof.take_back()
        for budget in list(self._pending):
            if (pending := self._pending.pop(budget)).proof.is_done or waiting:
                try:
                    self.designs[budget] = self.designer.finished(pending)
                except InfeasibleError:
                    if strict or (waiting and not self.designs):
                        self._pending.clear()
                        raise

    def trace(self, budgets: list[float], *, open_ended: bool) -> None:
        """Work down through the budgets, then back up wherever a sparser gain was better."""
        designer, search = self.designer, self.designer.search
        points: dict[float, Point] = {}
        point = dense = designer.start(search)
        for budget in budgets:
            point = designer.descend(search, point, budget)
            reached = budget if search.fits(point, budget) else search.size(point)
            try:
                if reached > budget and (not open_ended or reached in points):
                    raise designer.missed(budget)
                if designer.scenarios.are_many or designer.limit:  # the proof may move the point
                    point, self.designs[reached] = designer.finish(point, reached)
                else:
                    point = self._pending.setdefault(reached, designer.begun(point, reached)).point
            except InfeasibleError:
                if open_ended and points:
                    break
                raise
            points[reached] = point
            if open_ended and (reached > budget or point.r2 > dense.r2 + _MOST_R2_RISE):
                break

        self.collect(strict=not open_ended)
        for small, large in pairwise(sorted(self.designs)):
            if points[small].cost < points[large].cost:
                grown = search.grow(points[small], large - search.size(points[small]))
                points[large], design = designer.finish(grown or points[small], large)
                self.designs[large] = min(self.designs[large], design, key=designer.cost)

    def result(self, budgets: list[float], *, converged: bool) -> Tradeoff:
        """A smaller budget's design also serves any larger budget whose own is worse."""
        cost, best = self.designer.cost, {}
        for budget, own in self.designs.items():
            sparser = (design for other, design in self.designs.items() if other < budget)
            best[budget] = replace(min([own, *sparser], key=cost), message=own.message)
        met = tuple(budget for budget in budgets if budget in best)
        designs = tuple(best[budget] for budget in met)
        return Tradeoff(designs, met, tuple(map(cost, designs)), converged)
