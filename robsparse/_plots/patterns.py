"""Plots of which entries and links a gain uses."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import control as ct
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from .._grids.machine_links import angle_reference
from .._grids.network import PowerNetwork
from .._models.controllers.controller import as_controller
from .._models.plants.signals import labels
from .._models.words import counted
from .._numerics.matrices.state_space import reached, split
from .._numerics.support.arrays import Array, as_array, as_matrix
from .._results.base import Design
from .canvas import finished, name_ticks, panels, plain, style


def sparsity_plot(K: Any, *, nodes: Any = None, ax: Any = None) -> ct.ControlPlot:
    """Mark the non-zero entries of a gain, with local and remote ones apart.

    Parameters
    ----------
    K : SparseDesign, TunedDesign, StateSpace or array_like
        The first three bring their signal names. A controller with states shows its four blocks,
        and a tuned `pid` its links.
    nodes : sequence of int, optional
        For each measurement, the row of the control at the same site. By default names with
        the same ending share a site, as ``u_31`` and ``theta_31`` do; failing that, with m
        controls and a multiple of m measurements, measurement j is at site ``j % m``.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plot = rs.sparsity_plot([[1, 0, 2, 0], [3, 0, 0, 4]])
    >>> [line.get_label() for line in plot.lines[0, 0]]
    ['local (3)', 'remote (1)']
    """
    gain, controls, measurements, order = _named(K)
    sites = None if order else _sites(controls, measurements, nodes)
    m, q = gain.shape
    (ax,) = panels(ax, 1, (6.4, float(np.clip(2.2 + 4.5 * m / q, 3, 7))))
    rows, columns = np.nonzero(gain)
    local = np.ones(len(rows), bool)
    if sites is not None:
        elsewhere = sites[0][:, None] != sites[1]
        relative, reference = _relative_angles(K, measurements)
        elsewhere[:, relative] |= elsewhere[:, reference].any(axis=1, keepdims=True)
        local = ~elsewhere[rows, columns]
    kinds = {"non-zero": local} if sites is None else {"local": local, "remote": ~local}
    size = float(np.clip(170 / max(m, q), 1, 8))
    for (kind, chosen), marker, face in zip(kinds.items(), "os", (None, "none"), strict=False):
        colour = style(1 + (kind == "remote"))["color"]
        look = {"color": colour, "markerfacecolor": face, "markersize": size}
        ax.plot(columns[chosen], rows[chosen], marker, label=f"{kind} ({chosen.sum()})", **look)
    ax.set(xlim=(-0.6, q - 0.4), ylim=(m - 0.4, -0.6), xlabel="measurement", ylabel="control")
    if order:
        _show_blocks(ax, order, m, q)
    name_ticks(ax.xaxis, measurements)
    name_ticks(ax.yaxis, controls)
    ax.grid(color="0.92")
    unit = K._entry_name if isinstance(K, Design) else "entries"
    ax.set_title(f"{len(rows)} of {counted(gain.size, unit)}", loc="left")
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "frameon": False}
    ax.legend(ncols=2, columnspacing=0.6, handletextpad=0, markerscale=7 / size, **above)
    return finished([ax])


def link_graph_plot(K: Any, *, nodes: Any = None, ax: Any = None) -> ct.ControlPlot:
    """Draw which sites talk to which: two-way links, one-way links and self loops.

    Parameters
    ----------
    K, nodes, ax
        As in `sparsity_plot`. An arrow points from the sensor's site to the control's.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plot = rs.link_graph_plot([[1, 1, 0], [1, 0, 0], [0, 1, 0]])
    >>> [text.get_text() for text in plot.legend[0, 0].get_texts()]
    ['two-way (1)', 'one-way (1)', 'self loop (1)']
    """
    gain, controls, measurements, order = _named(K)
    if order:  # a sensor talks to an actuator if any chain of entries joins them
        Ak, Bk, Ck, Dk = split(gain != 0, order)
        gain = Dk | Ck @ np.transpose([reached(Ak, column) for column in Bk.T])
        controls = controls[order:]
        measurements = measurements[order:]
    sites = _sites(controls, measurements, nodes)
    if sites is None:
        raise ValueError(
            f"K has shape {gain.shape}, which does not tell each measurement's site; "
            "pass nodes, with the row of the control at that site for each"
        )
    gain = gain != 0
    relative, reference = _relative_angles(K, measurements)
    gain[:, reference] |= gain[:, relative].any(axis=1, keepdims=True)
    names = dict(zip(sites[1].tolist(), measurements, strict=True))
    names |= dict(zip(sites[0].tolist(), controls, strict=True))
    shown = np.union1d(sites[0], sites[1][(gain != 0).any(axis=0)])
    hears = (shown[:, None] == sites[0]) @ (gain != 0) @ (sites[1][:, None] == shown)
    m = len(shown)
    angles = np.pi / 2 - 2 * np.pi * np.arange(m) / m
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    radius = min(0.13, 2.2 / m)
    (ax,) = panels(ax, 1, (5, 5.9))
    looks = {"two-way": style(1), "one-way": style(2), "self loop": style(0)}
    looks["two-way"]["linestyle"] = "-"
    looks["one-way"]["linestyle"] = "--"
    counts = dict.fromkeys(looks, 0)
    for i, j in np.argwhere(hears):
        kind = "self loop" if i == j else "two-way" if hears[j, i] else "one-way"
        if kind == "two-way" and i > j:
            continue
        counts[kind] += 1
        if i == j:
            loop = Circle(places[i] * (1 + 1.3 * radius), 0.8 * radius, fill=False, **looks[kind])
            ax.add_patch(loop)
            continue
        gap = radius * (places[i] - places[j]) / np.linalg.norm(places[i] - places[j])
        ends = (places[j] + gap, places[i] - gap)
        heads = "<|-|>" if kind == "two-way" else "-|>"
        ax.add_patch(FancyArrowPatch(*ends, arrowstyle=heads, mutation_scale=12, **looks[kind]))
    for place, name in zip(places, map(names.__getitem__, shown), strict=True):
        ax.add_patch(Circle(place, radius, facecolor="0.93", edgecolor="0.3", zorder=3))
        size = float(np.clip(220 / m, 4, 10))
        ax.text(*place, plain(_site_name(name)), ha="center", va="center", fontsize=size, zorder=4)
    handles = [Line2D([], [], label=f"{kind} ({counts[kind]})", **looks[kind]) for kind in looks]
    handles[-1].set(linestyle="none", marker="o", markerfacecolor="none", markersize=9)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    ax.legend(handles=handles, ncols=3, columnspacing=1, **below)
    ax.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect="equal", title="Communication graph")
    ax.set_axis_off()
    return finished([ax])


def link_map_plot(
    values: Any, buses: Any = None, *, label: str | None = None, ax: Any = None
) -> ct.ControlPlot:
    """Shade a number for each pair of buses.

    Parameters
    ----------
    values : PowerNetwork or array_like, shape (N, N)
        A network stands for its susceptances. Negative counts, which mark the links that a
        study has no design for, are crossed out.
    buses : sequence or PowerNetwork, optional
        The names along both axes.
    label : str, optional
        The colour bar's label.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> rs.link_map_plot(rs.ieee39()).axes[0, 0].get_xlabel()
    'bus'
    """
    counted = getattr(getattr(values, "dtype", None), "kind", "") == "i"
    if isinstance(values, PowerNetwork):
        buses = values
        values = values.susceptance
        label = label or "susceptance (per unit)"
    values = as_matrix(values, "values")
    if len(values) != values.shape[1]:
        raise ValueError(f"values has shape {values.shape}; pass a square matrix, by bus")
    names = list(getattr(buses, "buses", range(len(values)) if buses is None else buses))
    if len(names) != len(values):
        raise ValueError(f"buses has {len(names)} names; pass one per row ({len(values)})")
    (ax,) = panels(ax, 1, (5, 4.1))
    missing = counted & (values < 0)
    floor = 0 if counted else min(values.min(), 0)
    image = ax.imshow(np.ma.masked_where(missing, values), cmap="gray_r", vmin=floor)
    ticks = MaxNLocator(integer=True) if counted else None
    ax.figure.colorbar(image, ax=ax, label=label or "value", ticks=ticks, shrink=0.9)
    if missing.any():
        ax.plot(*np.nonzero(missing), "x", color="0.5", markersize=min(6, 120 / len(values)))
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, names)
    ax.set(xlabel="bus", ylabel="bus")
    return finished([ax])


def _show_blocks(ax: Any, order: int, m: int, q: int) -> None:
    edge = order - 0.5
    ax.hlines(edge, -0.6, q, color="0.3", linewidth=1)
    ax.vlines(edge, -0.6, m, color="0.3", linewidth=1)
    places = product((edge / 2, (edge + m - 0.5) / 2), (edge / 2, (edge + q - 0.5) / 2))
    for name, (y, x) in zip(("Ak", "Bk", "Ck", "Dk"), places, strict=True):
        ax.text(x, y, name, ha="center", va="center", fontsize=22, color="0.8", zorder=1)
    ax.set(xlabel="controller state, then measurement", ylabel="controller state, then control")


def _named(K: Any) -> tuple[Array, list[str], list[str], int]:
    """A gain, the names of its rows and columns, and how many of those are its own states."""
    if isinstance(K, Design):
        return K._pattern
    given = as_controller(K, "K", None)
    if given.rates:
        raise ValueError("K is improper; give its derivative a filter, or plot its design")
    gain = np.atleast_2d(given.K)
    states = given.states
    if isinstance(K, ct.LTI):
        return gain, [*states, *labels(K, "output")], [*states, *labels(K, "input")], len(states)
    m, q = gain.shape
    return gain, [f"u[{i}]" for i in range(m)], [f"y[{j}]" for j in range(q)], 0


def _relative_angles(K: Any, measurements: list[str]) -> tuple[Array, Array]:
    """The measurements that need the reference machine's angle, and that machine's speed."""
    states = K._plant.signals.x if isinstance(K, Design) else measurements
    speed, relative = angle_reference(states, measurements)
    return relative, np.array([name == speed for name in measurements])


def _site_name(signal: str) -> str:
    return signal.rpartition("_")[2].rpartition("[")[2].rstrip("]")


def _sites(
    controls: Sequence[str], measurements: Sequence[str], nodes: Any
) -> tuple[Array, Array] | None:
    """The site of each control and of each measurement; None if nothing says."""
    m, q = len(controls), len(measurements)
    if nodes is not None:
        sites = as_array(nodes, "nodes").ravel()
        if len(sites) != q or not np.isin(sites, range(m)).all():
            raise ValueError(f"nodes must give a row from 0 to {m - 1} for each of {q} columns")
        return np.arange(m), sites.astype(int)
    endings = [name.rpartition("_")[2] for name in (*controls, *measurements)]
    if set(endings[:m]) & set(endings[m:]) and len(set(endings[:m])) >= min(m, 2):
        sites = np.array([endings.index(ending) for ending in endings])
        return sites[:m], sites[m:]
    return (np.arange(m), np.arange(q) % m) if q % m == 0 else None
