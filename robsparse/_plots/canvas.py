"""Figures, axes and line styles that the plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

# Each series differs in dash and marker as well as in colour, so that it reads in grey.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "os^Dv*"
_INVISIBLE = "\N{ZERO WIDTH SPACE}"


def style(index: int, *, marked: bool = False) -> dict[str, Any]:
    index %= len(_COLOURS)
    marker = {"marker": _MARKERS[index], "markersize": 4.5} if marked else {}
    return {"color": _COLOURS[index], "linestyle": _DASHES[index], **marker}


def panels(ax: Any, count: int, size: tuple[float, float], **layout: Any) -> list[Any]:
    """The given axes, or `count` new ones in a row. With fewer, the later panels are left out."""
    if ax is None:
        figure = plt.figure(figsize=size, layout="constrained")
        return list(np.ravel(figure.subplots(**(layout or {"ncols": count}))))
    given = list(np.ravel(ax))
    if not given or not all(isinstance(item, Axes) for item in given):
        raise TypeError(f"ax is a {type(ax).__name__}; pass matplotlib Axes, or None")
    return given[:count]


def finished(axes: Sequence[Any]) -> ct.ControlPlot:
    lines = np.empty((1, len(axes)), object)
    for i, ax in enumerate(axes):
        lines[0, i] = list(ax.lines)
    legends = np.array([[ax.get_legend() for ax in axes]], object)
    return ct.ControlPlot(lines, np.array([axes], object), axes[0].figure, legends)


def plain(name: Any) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def legend_label(name: Any) -> str:
    """A user's name for a line. Matplotlib leaves out a label that starts with an underscore."""
    label = plain(name)
    return _INVISIBLE + label if label.startswith("_") else label


def legend(ax: Any) -> None:
    """Draw the legend, with each name as the user gave it."""
    for text in ax.legend().get_texts():
        text.set_text(text.get_text().removeprefix(_INVISIBLE))


def name_ticks(axis: Any, names: Sequence[Any], most: int = 24) -> None:
    """Label the positions by name, skipping some if there are many."""
    every = -(-len(names) // most)
    shown = [plain(name) for name in names[::every]]
    turn = axis.axis_name == "x" and sum(map(len, shown)) > 36
    axis.set_ticks(range(0, len(names), every), shown, fontsize=8, rotation=90 if turn else 0)
