"""The plot of a `GoalReport`: a panel for each goal, which shows it against its limit."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import control as ct
import numpy as np
from scipy.integrate import cumulative_trapezoid

from .._analysis.goals.margin_search import attained_mu
from .._analysis.goals.report import GoalReport, GoalRow
from .._models.goals.specifications import NormGoal, PoleGoal
from .._numerics.support.arrays import Array
from .._numerics.support.drawing import draw
from .._numerics.support.runtime import numerics
from .canvas import finished, panels, plain, style
from .goal_loops import ShownLoop, shown_loops
from .goal_poles import pole_panel

_COLUMNS = 3
_PANEL = 4.8, 3.9  # inches
_POINTS = 400  # frequencies, and more around each resonance
_DEPTH = 1e4  # how far an axis follows a curve away from its limit


@draw.register
def _report_plot(report: GoalReport, ax: Any) -> ct.ControlPlot:
    count = len(report._goals)
    nrows = -(-count // _COLUMNS)
    ncols = -(-count // nrows)
    axes = panels(ax, count, (_PANEL[0] * ncols, _PANEL[1] * nrows), nrows=nrows, ncols=ncols)
    for spare in axes[count:]:
        spare.remove()
    for index, panel in enumerate(axes[:count]):
        with numerics():
            _goal_panel(panel, report, index)
    return finished(axes[:count])


def _goal_panel(ax: Any, report: GoalReport, index: int) -> None:
    goal, loops = report._goals[index], shown_loops(report, index)
    row = next(row for row in report if row._goal == index)
    ax.set_title(_title(report, index), loc="left", fontsize=10)
    if not loops:
        ax.text(0.5, 0.5, plain(fill(row.reason, 40)), ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    if isinstance(goal, PoleGoal):
        pole_panel(ax, goal, loops)
    elif not isinstance(goal, NormGoal):
        _margin_panel(ax, goal.disk, loops)
    elif goal.norm == "h2":
        _h2_panel(ax, row, loops)
    else:
        _hinf_panel(ax, goal, row, loops)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.legend(fontsize=8, loc="upper left" if isinstance(goal, PoleGoal) else "best")


def _title(report: GoalReport, index: int) -> str:
    """The goal's name, and the verdict on each of its rows with the table's own figures."""
    goal = report._goals[index]
    lines = [fill(goal.name, 50)]
    rows = zip(report, report._table().rows[1:], strict=True)
    own = [(row, cells) for row, cells in rows if row._goal == index]
    for row, (*_, proved, limit, _) in own:
        if row.limit is not None:
            verdict = f"proved {proved} {limit}" if row.met else f"NOT proved {limit}"
        else:
            verdict = f"minimised, proved <= {proved}" if row.met else "NO bound is proved"
        is_plain = len(own) == 1 and row._figure in goal.name
        is_named = isinstance(goal, PoleGoal) and not is_plain
        lines.append(f"{row._figure}: {verdict}" if is_named else verdict)
    return plain("\n".join(lines))


def _hinf_panel(ax: Any, goal: NormGoal, row: GoalRow, loops: Sequence[ShownLoop]) -> None:
    """The largest singular value. A scalar weight is moved from the response to its limit."""
    omega = _frequencies(loops, 10)
    level, name = _level(row)
    quantity = "largest singular value"
    weight = np.ones(len(omega))
    given = goal.weight
    if given is not None and goal.target is None and given.ninputs == given.noutputs == 1:
        dt = loops[0].dt
        weight = abs(given.nominal(np.exp(1j * omega * dt) if dt else 1j * omega))
        omega, weight = omega[weight > 0], weight[weight > 0]
        name += " / |weight|"
        quantity += ", unweighted"
    for loop in loops:
        _curve(ax, omega, np.linalg.norm(loop.response(omega), 2, axis=(1, 2)) / weight, loop)
    if level < np.inf:
        ax.plot(omega, level / weight, label=name, **style(2))
    _against_frequency(ax, quantity)
    drawn = [line.get_ydata() for line in ax.lines]
    lowest_peak = min(map(max, drawn))
    if lowest_peak > 0 and np.max(drawn) > 10 * np.min(drawn):
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest_peak / _DEPTH))
    else:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def _h2_panel(ax: Any, row: GoalRow, loops: Sequence[ShownLoop]) -> None:
    """The norm as it builds up: the root of ``int_0^omega |G|_F^2 / pi``, times dt if sampled."""
    omega = _frequencies(loops, 300)
    for loop in loops:
        power = np.linalg.norm(loop.response(omega), axis=(1, 2)) ** 2
        area = power[0] * omega[0] + cumulative_trapezoid(power, omega, initial=0)
        _curve(ax, omega, np.sqrt(area * (loop.dt or 1) / np.pi), loop)
    level, name = _level(row)
    if level < np.inf:
        ax.axhline(level, label=name, **style(2))
    _against_frequency(ax, "H2 norm up to that frequency")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def _margin_panel(ax: Any, disk: float, loops: Sequence[ShownLoop]) -> None:
    """At each frequency, the least disk found to destabilise: one over mu of ``S - I / 2``."""
    omega = _frequencies(loops, 10)
    for loop in loops:
        mu = attained_mu(loop.response(omega))
        _curve(ax, omega, 1 / np.maximum(mu, 1 / (_DEPTH * disk)), loop)
    ax.axhline(disk, label="limit", **style(2))
    _against_frequency(ax, "disk margin")
    highest = max(max(line.get_ydata()) for line in ax.lines)
    ax.set_ylim(0, 1.1 * min(highest, max(4, 2 * disk)))


def _level(row: GoalRow) -> tuple[float, str]:
    """What a norm is drawn against, and its name."""
    return (row.bound, "proved bound") if row.limit is None else (row.limit, "limit")


def _curve(ax: Any, omega: Array, values: Array, loop: ShownLoop) -> None:
    label = loop.label
    if not loop.system.is_stable:
        label = f"{label or 'nominal'}: NOT stable"
    ax.plot(omega, values, label=label, **(loop.look | {"marker": "none"}))


def _against_frequency(ax: Any, quantity: str) -> None:
    ax.set(xscale="log", xlabel="frequency (rad/s)", ylabel=quantity)
    ax.margins(x=0)


def _frequencies(loops: Sequence[ShownLoop], beyond: float) -> Array:
    """From a decade below the poles to `beyond` times the fastest, or else to Nyquist's."""
    poles, dt = np.concatenate([loop.poles for loop in loops]), loops[0].dt
    sizes = abs(poles[abs(poles) > 1e-12 * abs(poles).max(initial=0)])
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1 / (dt or 1), 1.0)
    high = np.pi / dt if dt else beyond * high
    low = min(low, high / 10) / 10
    # Across a resonance, equal steps of phase.
    ringing = poles[poles.imag > 10 * abs(poles.real)]
    offsets = np.tan(np.linspace(-1.55, 1.55, 40))
    near = (ringing.imag[:, None] * (1 + 1e-9) + ringing.real[:, None] * offsets).ravel()
    return np.union1d(np.geomspace(low, high, _POINTS), near[(near > low) & (near < high)])
