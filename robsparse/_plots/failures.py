"""The plot of `link_failures`."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._numerics.support.drawing import draw
from .._results.failures import LinkFailures
from .canvas import finished, panels, plain, style

_SHOWN = 30  # links in a plot


@draw.register
def _failures_plot(failures: LinkFailures, ax: Any) -> ct.ControlPlot:
    names = failures.links[:_SHOWN]
    (ax,) = panels(ax, 1, (6.5, 1.8 + 0.25 * len(names)))
    rows = np.arange(len(names))
    series = {"H2": failures.r2, "H-infinity": failures.rinf}
    for i, ((norm, values), intact) in enumerate(zip(series.items(), failures.intact, strict=True)):
        if intact == np.inf and not np.isfinite(values).any():
            continue
        widths = np.nan_to_num(100 * values[:_SHOWN], posinf=0)
        look = style(i + 1)
        ax.barh(rows + 0.4 * i - 0.2, widths, 0.38, label=norm, color=look["color"], hatch="//" * i)
        if intact < np.inf:
            ax.axvline(100 * intact, label=f"{norm}, no loss", linewidth=1, **style(3 * i))
    for row in rows[~failures.stable[:_SHOWN]]:
        verdict = " not stable" if failures._verdicts[row] == "NO" else " not proved stable"
        ax.text(0, row, verdict, va="center", fontweight="bold")
    ax.set_yticks(rows, [plain(name) for name in names], fontsize=8)
    ax.set(xlabel="deviation from the reference (%)", ylim=(max(len(names), 1) - 0.4, -0.6))
    ax.set_xlim(left=0)
    worst = f" (the worst {_SHOWN} of {len(failures)})" * (len(failures) > _SHOWN)
    ax.set_title(f"With one link lost{worst}", loc="left")
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.legend(loc="lower right", fontsize=8)
    return finished([ax])
