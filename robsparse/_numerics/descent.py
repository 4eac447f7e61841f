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

_TINY = 1e-300  # keeps a divisor positive


@dataclass(frozen=True)
class _Settings:
    """The constants of the descent and of its line search."""

    memory: int = 40  # pairs (s, y) that are kept
    least_slope: float = 0.01  # times the value: a floor on the gradient that sizes the first step
    longest_promise: float = 2  # times the value: the most that a first trial may predict to gain
    small_promises: int = 2  # steps in a row that may predict less than the tolerance
    hope: float = 4  # steps like this one, within which `to_beat` must lie
    armijo: float = 1e-4  # c1 in f(x + t p) < f(x) + c1 t g'p
    wolfe: float = 0.9  # c2 in g(x + t p)'p >= c2 g'p
    trials: int = 14  # evaluations in one line search
    descents: int = 5  # trials that descend, after which the best is taken
    stride: float = 4  # the factor on t until a bracket is found
    shrink: tuple[float, float] = (0.05, 0.5)  # limits on the factor that a parabola suggests


_SETTINGS = _Settings()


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
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_SETTINGS.memory)
    g = value.gradient()
    inverse = precondition or (lambda v: v)
    scale = (
        1.0 if precondition else 1 / max(float(np.linalg.norm(g)), _SETTINGS.least_slope * value.f)
    )
    small = 0
    gained = np.inf
    for _ in range(steps):
        free = ~blocked(x, -g, low, high)
        direction = -free.astype(float) * _two_loop(g * free, pairs, inverse, scale)
        direction[blocked(x, direction, low, high)] = 0
        promise = -float(g @ direction)
        # After a kink the curvature is overestimated, so one small promise is not enough.
        small = small + 1 if not promise > tol * value.f else 0
        if small > _SETTINGS.small_promises or (small and (not pairs or gained <= tol * value.f)):
            break
        if pairs and value.f - _SETTINGS.hope * max(promise, gained) > to_beat:
            break
        found = None
        if promise > 0:
            first = min(1.0, _SETTINGS.longest_promise * value.f / promise)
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
        curvature = float(s @ y)
        if curvature > 0:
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
    """``H g``, where H is the L-BFGS estimate of the inverse Hessian.

    H starts as ``scale * inverse``. Each pair holds a step s, the gradient's change y, and ``s'y``.
    """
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
    for _ in range(_SETTINGS.trials):
        unclipped = x + t * direction
        point = np.clip(unclipped, *box)
        if (point == x).all():
            break
        trial = function(point)
        if trial is None or not trial.f < value.f + _SETTINGS.armijo * min(
            float(g @ (point - x)), 0
        ):
            long = t
            if short:
                t = (short + long) / 2
            elif trial is None:
                t /= _SETTINGS.stride
            else:  # the least point of the parabola through what is known
                bend = max(trial.f - value.f - slope * t, _TINY)
                t *= float(np.clip(-slope * t / 2 / bend, *_SETTINGS.shrink))
            del trial  # it may be large, and so is the next
            continue
        gradient = trial.gradient()
        if best is None or trial.f < best[1].f:
            best = point, trial, gradient
        descents += 1
        flattened = gradient @ direction >= _SETTINGS.wolfe * slope
        if flattened or descents == _SETTINGS.descents or (point != unclipped).any():
            break
        short = t
        t = _SETTINGS.stride * t if long == np.inf else (short + long) / 2
    return best
