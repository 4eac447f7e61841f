"""Designs for many budgets in one pass."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import control as ct
import numpy as np

from .._models.gain_set import make_gain_set
from .._models.plant import make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import as_array
from .._numerics.errors import ConvergenceWarning, InfeasibleError, warn
from .._numerics.runtime import numerics, progress_bar
from .._results.design import SparseDesign
from .._results.front import Tradeoff
from .._results.history import Callback, History, Stopped
from .objective import Point
from .sparsify import as_budget, stop_message
from .stages import Designer

# The default front. Less leaves gaps or ends early; more spends time on designs of little use.
_BUDGETS = 14
_MOST_R2_RISE = 1  # above the dense gain's


def tradeoff(
    sys: ct.StateSpace,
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
) -> Tradeoff:
    """Design for many budgets, each one starting from the design before it.

    Parameters
    ----------
    sys, K_ref, unc, sign, feedback, controls, measurements
        As in `certify`.
    nnz : sequence of int, optional
        The budgets, in any order. By default up to 14, falling geometrically from a dense gain
        until the search is stuck or `r2_bound` has grown by more than 1.
    lambda1, mask, bounds, groups, callback, progress, effort
        As in `sparsify`.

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
    with numerics(), progress_bar(progress, "tradeoff", "step") as bar:
        plant = make_plant(sys, K_ref, unc, sign, feedback, controls, measurements)
        gains = make_gain_set(plant.K_ref.shape, mask, bounds, groups)
        if nnz is None:
            most, least = gains.count(gains.allowed), gains.count(gains.forced)
            spaced = np.geomspace(max(most, 1), max(least, 1), _BUDGETS).round().astype(int)
            budgets = sorted(set(spaced.tolist()), reverse=True)
        else:
            listed = as_array(sorted(nnz) if isinstance(nnz, set) else nnz, "nnz")
            if not (budgets := [as_budget(budget, gains) for budget in listed.ravel()]):
                raise ValueError("nnz is empty; pass at least one budget, or None")
        front = _Front(Designer(plant, gains, lambda1, effort, History(callback, bar)))
        try:
            front.trace(sorted(set(budgets), reverse=True), open_ended=nnz is None)
        except InfeasibleError as error:
            if front.designs:
                error.nearest = front.result(budgets, converged=False)
                error.args = (f"{error}. Its .nearest holds the budgets that were met",)
            raise
        except (KeyboardInterrupt, Stopped) as stop:
            if not front.designs:
                if (design := front.designer.salvage(stop_message(stop))) is None:
                    raise
                front.designs[design.nnz], budgets = design, [design.nnz]
            if isinstance(stop, KeyboardInterrupt):
                warn(f"tradeoff was {stop_message(stop)}", ConvergenceWarning)
            return front.result(budgets, converged=False)
        return front.result(list(front.designs) if nnz is None else budgets, converged=True)


class _Front:
    def __init__(self, designer: Designer) -> None:
        self.designer = designer
        self.designs: dict[int, SparseDesign] = {}

    def trace(self, budgets: list[int], *, open_ended: bool) -> None:
        """Work down through the budgets, then back up wherever a sparser gain was better."""
        designer, search = self.designer, self.designer.search
        points: dict[int, Point] = {}
        point = dense = designer.start(search)
        for budget in budgets:
            point = designer.descend(search, point, budget)
            reached = max(search.count(point), budget)
            try:
                if reached > budget and (not open_ended or reached in points):
                    raise designer.missed(budget)
                point, self.designs[reached] = designer.finish(point, reached)
            except InfeasibleError:
                if open_ended and points:
                    break
                raise
            points[reached] = point
            if open_ended and (reached > budget or point.r2 > dense.r2 + _MOST_R2_RISE):
                break

        for small, large in pairwise(sorted(points)):
            if points[small].cost < points[large].cost:
                grown = search.grow(points[small], large - search.count(points[small]))
                points[large], design = designer.finish(grown or points[small], large)
                self.designs[large] = min(self.designs[large], design, key=designer.cost)

    def result(self, budgets: list[int], *, converged: bool) -> Tradeoff:
        """A smaller budget's design also serves any larger budget whose own is worse."""
        cost, best = self.designer.cost, {}
        for budget, own in self.designs.items():
            sparser = (design for other, design in self.designs.items() if other < budget)
            best[budget] = replace(min([own, *sparser], key=cost), message=own.message)
        met = tuple(budget for budget in budgets if budget in best)
        designs = tuple(best[budget] for budget in met)
        return Tradeoff(designs, met, tuple(map(cost, designs)), converged)
