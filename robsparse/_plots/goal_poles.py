"""The panel of a pole goal: the closed loop's poles in their region."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._models.goals.specifications import PoleGoal
from .._numerics.support.arrays import Array
from .canvas import style
from .goal_loops import ShownLoop

_WIDEST = 5  # without a band, the view holds poles up to this many times as fast as it must


def pole_panel(ax: Any, goal: PoleGoal, loops: Sequence[ShownLoop]) -> None:
    """Mark the poles in the s-plane, and shade where the goal forbids them."""
    poles = [_true_poles(goal, loop) for loop in loops]
    every = np.concatenate(poles)
    reach = _reach(goal, every)
    near = every[abs(every) <= reach].real
    left = reach
    if goal.max_frequency == np.inf:  # lightly damped poles get a narrow view
        edge = max(goal.decay, goal.damping * reach, 0.02 * reach)
        left = min(reach, max(2 * edge, 1.3 * abs(near).max(initial=0)))
    right = max(0.12 * left, 1.3 * near.max(initial=0))
    x, y = np.meshgrid(np.linspace(-left, right, 401), np.linspace(-reach, reach, 401))
    excess = _excess(goal, x + 1j * y)
    colour = style(2)["color"]
    ax.contourf(x, y, excess, [0, excess.max()], colors=[colour], alpha=0.13)
    ax.contour(x, y, excess, [0], colors=[colour], linewidths=1.2)
    ax.fill([], [], facecolor=(colour, 0.13), edgecolor=colour, label="forbidden")
    for loop, own in zip(loops, poles, strict=True):
        look = loop.look | {"linestyle": "none", "markersize": 6, "markerfacecolor": "none"}
        ax.plot(own.real, own.imag, label=loop.label, **look)
    is_outside = (every.real < -left) | (every.real > right) | (abs(every.imag) > reach)
    if is_outside.any() or any(loop.valid_to < np.inf for loop in loops):
        note = "faster poles are not shown"
        ax.text(0.02, 0.02, note, transform=ax.transAxes, fontsize=8, color="0.35")
    part = "part of log(z) / dt" if loops[0].dt else "part"
    ax.set(xlim=(-left, right), ylim=(-reach, reach))
    ax.set(xlabel=f"real {part} (1/s)", ylabel="imaginary part (rad/s)")


def _true_poles(goal: PoleGoal, loop: ShownLoop) -> Array:
    """Without those that only approximate a delay. One outside the region is never left out."""
    poles = loop.poles
    return poles[(abs(poles) <= loop.valid_to) | (_excess(goal, poles) > 0)]


def _inside_band(goal: PoleGoal, s: Array) -> Array:
    """How far each point's frequency is inside the band; negative outside it."""
    low, high = goal.band or (0, np.inf)
    return np.minimum(abs(s) - low if low else np.inf, high - abs(s))


def _excess(goal: PoleGoal, s: Array) -> Array:
    """About how far each point is outside the region; negative inside it."""
    too_slow = s.real + np.maximum(goal.decay, goal.damping * abs(s))
    in_band = np.minimum(too_slow, _inside_band(goal, s))
    return np.maximum.reduce([s.real, in_band, abs(s) - goal.max_frequency])


def _reach(goal: PoleGoal, poles: Array) -> float:
    """Half the view's height: enough for the region's edges and the poles nearest to them."""
    sizes = [goal.decay, goal.max_frequency, *(goal.band or ())]
    sizes += abs(poles[_excess(goal, poles) > 0]).tolist()
    judged = poles[(_inside_band(goal, poles) >= 0) & (poles != 0)]
    if len(judged):
        nearness = judged.real / abs(judged) if goal.damping else judged.real
        sizes.append(abs(judged[nearness.argmax()]))
    needed = max(size for size in sizes if size < np.inf) or abs(poles).max(initial=0) or 1.0
    is_banded = goal.band is not None and goal.band[1] < np.inf
    near = abs(poles[abs(poles) <= (1 if is_banded else _WIDEST) * needed])
    return 1.2 * float(near.max(initial=needed))
