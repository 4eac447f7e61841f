"""Plots of the link studies."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import MaxNLocator

from .._grids.studies import FORMS, LinkStudy, RadiusStudy
from .._numerics.support.drawing import draw
from .canvas import finished, panels, style
from .patterns import link_map_plot


@draw.register
def _link_study_plot(study: LinkStudy, ax: Any) -> ct.ControlPlot:
    axes = panels(ax, 3, (13, 3.8))
    for panel, (field, title) in zip(axes, FORMS.items(), strict=False):
        link_map_plot(getattr(study, field), study.net, label="entries at the link", ax=panel)
        panel.set_title(title.capitalize())
    for panel in axes[2:]:
        link_map_plot(study.net, ax=panel)
        panel.set_title("Susceptance")
    return finished(axes)


@draw.register
def _radius_study_plot(study: RadiusStudy, ax: Any) -> ct.ControlPlot:
    axes = panels(ax, 2, (10, 3.8))
    order = np.argsort(study.rel)
    for panel, (field, title) in zip(axes, FORMS.items(), strict=False):
        for i, (link, counts) in enumerate(zip(study.links, getattr(study, field), strict=True)):
            points = (
                100 * np.array(study.rel)[order],
                np.where(counts < 0, np.nan, counts)[order],
            )
            panel.plot(*points, label="buses {} and {}".format(*link), **style(i, marked=True))
        panel.set(xlabel="relative uncertainty (%)", ylabel="entries at the link")
        panel.set(title=title.capitalize(), ylim=(-0.2, 8.4 if field == "counts" else 4.2))
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        panel.grid(color="0.92")
        panel.legend()
    return finished(axes)
