"""The deviation as the parameters move."""

from __future__ import annotations

from textwrap import fill
from typing import Any

import control as ct
import numpy as np

from .._analysis.scaled_loop import scaled_loop
from .._analysis.worst.adversary import Adversary
from .._analysis.worst.measures import MEASURES
from .._analysis.worst.search import Unstable
from .._models.scaled.perturbations import Deltas
from .._numerics.support.arrays import as_count, one_of
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import percent, some
from .._results.design import SparseDesign
from .canvas import finished, panels, plain, style
from .cases import require_reference, worst_found

_POINTS = 61, 17  # along one parameter, and along each of two


def parameter_plot(
    design: SparseDesign,
    parameters: Any = None,
    *,
    norm: str = "h2",
    points: int | None = None,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a design's relative deviation against one or two parameters, under its bound.

    The other parameters, the delays and the lost link stay where the deviation is worst, and a
    star marks that worst case.

    Parameters
    ----------
    design : SparseDesign
        It brings its own plant and uncertainty.
    parameters : str or sequence of str, optional
        One or two names; by default those that matter most.
    norm : {"h2", "hinf"}
        Which deviation.
    points : int, optional
        Along each parameter.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> k = rs.ureal("k", 1, percent=30)
    >>> plant = rs.uss([[0, 1], [-k, -1]], [[0], [1]], np.eye(2), 0)
    >>> rs.parameter_plot(rs.sparsify(plant, [[1, 1]], nnz=1)).axes[0, 0].get_xlabel()
    'k'
    """
    require_reference(design)
    one_of(norm, "norm", ("h2", "hinf"))
    with numerics():
        loop = scaled_loop(design._plant)
        if norm == "h2" and loop.lacks_h2:
            raise ValueError('the reference has no H2 norm; pass norm="hinf"')
        if design.certified:
            case, adversary, units, network = worst_found(design, loop, norm)
            system, deltas = adversary.system, adversary.deltas
            worst = case.delta
            effects = adversary.spreads()
        else:
            system, units = loop.deviation(design.K)
            deltas = Deltas(loop.channels)
            worst = np.zeros(deltas.shape)
            effects = np.ones(loop.channels.count)
            network = ["no link late or lost"] if design._plant.links else []
        blocks = _chosen(deltas, effects, parameters)
        count = (
            _POINTS[len(blocks) - 1]
            if points is None
            else as_count(points, "points", positive=True)
        )
        axes = [np.linspace(low, high, max(count, 2)) for low, high in deltas.channels.ends[blocks]]

        def at(*chosen: float) -> Any:
            numbers = deltas.numbers(worst)
            numbers[blocks[: len(chosen)]] = chosen
            return deltas.with_numbers(numbers, worst)

        def deviation(*chosen: float) -> float:
            try:
                square = Adversary(system, deltas, MEASURES[norm]).at(at(*chosen)).value
            except Unstable:
                return np.nan
            return 100 * loop.relative(norm, square**0.5, units)

        values = np.vectorize(deviation)(*np.meshgrid(*axes))
        attained = deviation()
    names = [deltas.names[block] for block in blocks]
    grids = [
        [deltas.by_name(at(*[x] * len(blocks)))[n] for x in xs]
        for n, xs in zip(names, axes, strict=True)
    ]
    bound = 100 * (design.r2_bound if norm == "h2" else design.rinf_bound)
    quantity = f"{'H2' if norm == 'h2' else 'H-infinity'} deviation (%)"
    (ax,) = panels(ax, 1, (6, 4.2))
    place = [deltas.by_name(worst)[name] for name in names]
    star = {"marker": "*", "markersize": 13, "color": style(3)["color"], "linestyle": "none"}
    star |= {"markeredgecolor": "white", "clip_on": False, "zorder": 4, "label": "worst found"}
    title = [fill(plain(f"With {' and '.join(network)}"), 55)] if network else []
    if design.certified:
        limit = percent(design.r2_bound if norm == "h2" else design.rinf_bound, up=True)
        title.insert(0, f"Worst found {percent(attained / 100)}; certified bound {limit}")
    if len(blocks) == 1:
        ax.plot(grids[0], values, label="true deviation", **style(1))
        if design.certified:
            ax.axhline(bound, label="certified bound", **style(2))
            ax.plot(*place, attained, **star)
        ax.set(ylabel=quantity, ylim=(0, 1.1 * bound if 0 < bound < np.inf else None))
        ax.grid(color="0.92")
        ax.legend()
    else:
        levels = (
            np.linspace(np.nanmin(values), bound, 13) if np.nanmin(values) < bound < np.inf else 12
        )
        shading = ax.contourf(*grids, values, levels, cmap="cividis")
        bar = ax.figure.colorbar(shading, ax=ax, label=quantity, format="{x:.3g}")
        if design.certified:
            bar.ax.axhline(bound, color=style(2)["color"], linewidth=4)
            ax.plot(*place, **star)
        ax.set_ylabel(plain(names[1]))
    ax.set_title("\n".join(title or ["Not certified"]), loc="left", fontsize=10)
    ax.set_xlabel(plain(names[0]))
    return finished([ax])


def _chosen(deltas: Deltas, effects: Any, parameters: Any) -> list[int]:
    """The blocks to sweep: those of the parameters named, or the two with the largest effects."""
    named = deltas.by_name(np.zeros(deltas.shape))
    order = np.argsort(-effects, kind="stable").tolist()
    known = {deltas.names[i]: i for i in order if np.ndim(named.get(deltas.names[i], ())) == 0}
    if not known:
        raise ValueError("design has no real parameter; design it for a uss, or a scalar block")
    if parameters is None:
        return sorted(list(known.values())[:2])
    given = parameters if isinstance(parameters, list | tuple) else [parameters]
    names = [getattr(item, "name", item) for item in given]
    if len(set(names)) != len(names) or len(names) not in (1, 2) or not set(names) <= set(known):
        raise ValueError(
            f"parameters is {parameters!r}; pass one or two of {some(list(known), 12)}"
        )
    return [known[name] for name in names]
