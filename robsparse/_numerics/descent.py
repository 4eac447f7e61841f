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

from .support.arrays import Array

_MEMORY = 40  # pairs; fewer forget the kinks, and more slow each step
_LEAST_SLOPE = 0.01  # of the value, in sizing the first step; less leaps where it is flat
_LONGEST_PROMISE = 2  # times the value, where a parabola reaches zero; more overshoots
# When to stop. Sooner quits at a kink or drops a winner; later spends evaluations for nothing.
_SMALL_PROMISES = 2  # tolerated in a row
_HOPE = 4  # steps like this one, within which `to_beat` must lie

# The line search.
_ARMIJO = 1e-4  # more refuses good steps across a kink
_WOLFE = 0.9  # less takes more trials; more accepts steps that teach no curvature
_TRIALS = 14  # fewer fail beside the infinite region; more are wasted at a minimum
_DESCENTS = 5  # after which the best is taken; fewer cut a long slope short
_STRIDE = 4  # the factor on t until a bracket is found; more overshoots, and less takes trials
_SHRINK = (0.05, 0.5)  # limits on the parabola's factor; wider ones collapse the step or stall
_TINY = 1e-300  # keeps a divisor positive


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
    if not (x.size and steps) or value.f <= 0:
        return x, value
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    g = value.gradient()
    inverse = precondition or (lambda v: v)
    scale = 1.0 if precondition else 1 / max(float(np.linalg.norm(g)), _LEAST_SLOPE * value.f)
    small = 0
    gained = np.inf
    for _ in range(steps):
        free = ~blocked(x, -g, low, high)
        direction = -free.astype(float) * _two_loop(g * free, pairs, inverse, scale)
        direction[blocked(x, direction, low, high)] = 0
        promise = -float(g @ direction)
        # After a kink the curvature is overestimated, so one small promise is not enough.
        small = small + 1 if not promise > tol * value.f else 0
        if small > _SMALL_PROMISES or (small and (not pairs or gained <= tol * value.f)):
            break
        if pairs and value.f - _HOPE * max(promise, gained) > to_beat:
            break
        found = None
        if promise > 0:
            first = min(1.0, _LONGEST_PROMISE * value.f / promise)
            found = _line_search(function, x, value, g, first * direction, (low, high))
        if found is None:
            if not pairs:
                break
            pairs.clear()
            continue
        gained = value.f - found[1].f
        s = found[0] - x
        y = (found[2] - g) * free
        x, value, g = found
        if (curvature := float(s @ y)) > 0:
            pairs.append((s, y, curvature))
            if len(pairs) == 1 or precondition is None:
                scale = curvature / max(float(y @ inverse(y)), _TINY)
            else:
                scale = np.sqrt(scale * curvature / max(float(y @ inverse(y)), _TINY))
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
    short = 0.0
    long = np.inf
    t = 1.0
    best = None
    descents = 0
    for _ in range(_TRIALS):
        unclipped = x + t * direction
        point = np.clip(unclipped, *box)
        if (point == x).all():
            break
        trial = function(point)
        if trial is None or not trial.f < value.f + _ARMIJO * min(float(g @ (point - x)), 0):
            long = t
            if short:
                t = (short + long) / 2
            elif trial is None:
                t /= _STRIDE
            else:  # the least point of the parabola through what is known
                bend = max(trial.f - value.f - slope * t, _TINY)
                t *= float(np.clip(-slope * t / 2 / bend, *_SHRINK))
            del trial  # it may be large, and so is the next
            continue
        gradient = trial.gradient()
        if best is None or trial.f < best[1].f:
            best = point, trial, gradient
        descents += 1
        flattened = gradient @ direction >= _WOLFE * slope
        if flattened or descents == _DESCENTS or (point != unclipped).any():
            break
        short = t
        t = _STRIDE * t if long == np.inf else (short + long) / 2
    return best
