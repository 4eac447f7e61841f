"""Plots of a run's steps, and of a front of designs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .._numerics.support.drawing import draw
from .._results.base import Design
from .._results.front import Tradeoff
from .._results.history import Step
from .canvas import finished, panels, plain, style


def convergence_plot(design: Design | Sequence[Step], *, ax: Any = None) -> ct.ControlPlot:
    """Draw a run's objective, its entries in use, its change in K and its rank residual.

    Parameters
    ----------
    design : SparseDesign, TunedDesign or sequence of Step
        A design, or its history.
    ax : Axes or sequence of three Axes, optional
        Where to draw; by default a new figure. One Axes gets the objective alone.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    >>> plot = rs.convergence_plot(rs.bilinear_solve(plant, [[1.0, 1.0]]))
    >>> plot.axes[0, 0].get_ylabel()
    'objective'
    """
    history = design.history if isinstance(design, Design) else design
    if not (isinstance(history, Sequence) and history and isinstance(history[0], Step)):
        raise TypeError("design has no history; pass a result of bilinear_solve, sparsify or tune")
    layout = {
        "objective": {"objective": "objective"},
        "entries in use": {"nnz": "nnz"},
        "residuals": {"change": "relative change in K", "rank_residual": "rank residual"},
    }
    axes = panels(ax, 3, (6, 6.5), nrows=3, sharex=True)
    for panel, (title, series) in zip(axes, layout.items(), strict=False):
        for i, (field, name) in enumerate(series.items()):
            # A logarithmic axis cannot show zeros.
            steps = [step for step in history if field == "nnz" or getattr(step, field) > 0]
            if steps:
                values = [getattr(step, field) for step in steps]
                panel.plot([s.step for s in steps], values, label=name, **style(i, marked=True))
        if "nnz" in series:
            panel.set_ylim(bottom=0)
        elif panel.lines:
            panel.set_yscale("log")
        if len(series) > 1 and panel.lines:
            panel.legend()
        panel.set_ylabel(title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.grid(color="0.92")
    axes[-1].set_xlabel("step")
    return finished(axes)


@draw.register
def _tradeoff_plot(front: Tradeoff, ax: Any) -> ct.ControlPlot:
    (ax,) = panels(ax, 1, (6, 4))
    priced = any(design._price is not None for design in front)
    designs = sorted(front, key=lambda design: design.price)
    counts = [design.price for design in designs]
    series, scale, quantity = _front_series(front)
    for i, (field, name) in enumerate(series.items()):
        values = [scale * getattr(design, field) for design in designs]
        ax.plot(counts, values, label=name, **style(i, marked=True))
    if not priced:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if counts and 0 < 10 * counts[0] <= counts[-1]:
        ax.set_xscale("log")
        few = counts[-1] <= 1000 * counts[0]
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    unit = designs[0]._unit if designs else "entries"
    ax.set(xlabel="total price" if priced else f"{unit} in use", ylabel=quantity)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.grid(color="0.92")
    ax.legend()
    return finished([ax])


def _front_series(front: Tradeoff) -> tuple[dict[str, str], float, str]:
    """The attributes to draw with their labels, a factor on them, and the axis's label."""
    if front._tuned:
        names = [row.name for row in front._tuned[0].goals if row.limit is None]
        quantity = plain(names[0]) if len(names) == 1 else "largest minimised goal"
        return {"bound": "proved bound", "value": "worst found"}, 1, quantity
    series = {"r2_bound": "H2, certified", "rinf_bound": "H-infinity, certified"}
    if any(design._plant.is_uncertain for design in front):
        series |= {"r2": "H2, nominal", "rinf": "H-infinity, nominal"}
    return series, 100, "deviation from the reference (%)"
