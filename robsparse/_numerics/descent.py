"""Preconditioned limited-memory BFGS with a weak Wolfe search, within a box.

SciPy's minimisers take no preconditioner, and they give up at kinks and at points where the
function is infinite. The bounds have kinks, and are infinite outside the stabilising set.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Value:
    """A non-negative function's value, with its gradient on request."""

    f: float
    gradient: Callable[[], Array]
    detail: Any = None


Function = Callable[[Array], Value | None]  # None stands for infinity


def blocked(x: Array, direction: Array, low: Array, high: Array) -> Array:
    """The entries that lie on a side of the box and would leave it in this direction."""
    return ((x <= low) & (direction < 0)) | ((x >= high) & (direction > 0))


def minimise(
    function: Function,
    x: Array,
    value: Value,
    *,
    steps: int,
    tol: float,
    precondition: Callable[[Array], Array] | None = None,
    box: tuple[Array, Array] | None = None,
    to_beat: float = np.inf,
) -> tuple[Array, Value]:
    """Descend from x, where the function has `value`.

    Stops when a step promises less than `tol` times the value, or when `to_beat` is clearly out
    of reach. Without `precondition`, the first step is at most of order one.
    """
    low, high = box or (np.full(x.size, -np.inf), np.full(x.size, np.inf))
    if not x.size or value.f <= 0:
        return x, value
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=40)
    g = value.gradient()
    inverse = precondition or (lambda v: v)
    scale = 1.0 if precondition else 1 / max(float(np.linalg.norm(g)), 0.01 * value.f)
    small, gained = 0, np.inf
    for _ in range(steps):
        free = ~blocked(x, -g, low, high)
        direction = -free.astype(float) * _two_loop(g * free, pairs, inverse, scale)
        direction[blocked(x, direction, low, high)] = 0
        promise = -float(g @ direction)
        # After a kink the curvature is overestimated, so one small promise is not enough.
        small = small + 1 if not promise > tol * value.f else 0
        if small > 2 or (small and (not pairs or gained <= tol * value.f)):
            break
        if pairs and value.f - 4 * max(promise, gained) > to_beat:
            break
        found = None
        if promise > 0:
            first = min(1.0, 2 * value.f / promise)
            found = _line_search(function, x, value, g, first * direction, (low, high))
        if found is None:
            if not pairs:
                break
            pairs.clear()
            continue
        gained = value.f - found[1].f
        s, y = found[0] - x, (found[2] - g) * free
        x, value, g = found
        if (curvature := float(s @ y)) > 0:
            pairs.append((s, y, curvature))
            if len(pairs) == 1 or precondition is None:
                scale = curvature / max(float(y @ inverse(y)), 1e-300)
            else:
                scale = np.sqrt(scale * curvature / max(float(y @ inverse(y)), 1e-300))
    return x, value


def _two_loop(
    g: Array,
    pairs: deque[tuple[Array, Array, float]],
    inverse: Callable[[Array], Array],
    scale: float,
) -> Array:
    alphas = []
    for s, y, curvature in reversed(pairs):
        alphas.append(s @ g / curvature)
        g = g - alphas[-1] * y
    g = scale * inverse(g)
    for (s, y, curvature), alpha in zip(pairs, reversed(alphas), strict=True):
        g = g + (alpha - y @ g / curvature) * s
    return g


def _line_search(
    function: Function, x: Array, value: Value, g: Array, direction: Array, box: tuple[Array, Array]
) -> tuple[Array, Value, Array] | None:
    """A point that meets the weak Wolfe conditions, or else the best one that descends."""
    slope = float(g @ direction)
    short, long, t = 0.0, np.inf, 1.0
    best, descents = None, 0
    for _ in range(14):
        unclipped = x + t * direction
        point = np.clip(unclipped, *box)
        if (point == x).all():
            break
        trial = function(point)
        if trial is None or not trial.f < value.f + 1e-4 * min(float(g @ (point - x)), 0):
            long = t
            if short:
                t = (short + long) / 2
            elif trial is None:
                t /= 4
            else:  # the least point of the parabola through what is known
                bend = max(trial.f - value.f - slope * t, 1e-300)
                t *= float(np.clip(-slope * t / 2 / bend, 0.05, 0.5))
            continue
        gradient = trial.gradient()
        if best is None or trial.f < best[1].f:
            best = point, trial, gradient
        descents += 1
        if gradient @ direction >= 0.9 * slope or descents == 5 or (point != unclipped).any():
            break
        short = t
        t = 4 * t if long == np.inf else (short + long) / 2
    return best
