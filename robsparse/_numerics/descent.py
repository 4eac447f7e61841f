"""Preconditioned BFGS with a weak Wolfe search, within a box.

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
    most_dense: int = 300  # variables, up to which a function with kinks gets the full estimate
    least_slope: float = 0.01  # times the value: a floor on the gradient that sizes the first step
    longest_promise: float = 2  # times the value: the most that a first trial may predict to gain
    small_promises: int = 2  # steps in a row that may predict less than the tolerance
    small_promises_at_kinks: int = 8
    probe: float = 1e-3  # the share of a failed step at which a kink is looked across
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
    has_kinks: bool = False,
) -> tuple[Array, Value]:
    """Descend from x, where the function has `value`.

    Stops when a step promises less than `tol` times the value, or when `to_beat` is clearly out
    of reach. Without `precondition`, the first step is at most of order one. If the function
    `has_kinks` at its minimum, the estimate of the Hessian forgets nothing.
    """
    low, high = box or (np.full(x.size, -np.inf), np.full(x.size, np.inf))
    if not (x.size and steps) or value.f <= 0:
        return x, value
    g = value.gradient()
    scale = 1.0
    if precondition is None:
        scale = 1 / max(float(np.linalg.norm(g)), _SETTINGS.least_slope * value.f)
    is_dense = has_kinks and x.size <= _SETTINGS.most_dense
    estimate = (_FullEstimate if is_dense else _Estimate)(precondition, scale)
    patience = _SETTINGS.small_promises_at_kinks if has_kinks else _SETTINGS.small_promises
    hope = _SETTINGS.hope * (patience if has_kinks else 1)
    small = null_steps = 0
    gained = np.inf
    for _ in range(steps):
        free = ~blocked(x, -g, low, high)
        direction = -free.astype(float) * estimate.times(g * free)
        direction[blocked(x, direction, low, high)] = 0
        promise = -float(g @ direction)
        # After a kink the curvature is overestimated, so one small promise is not enough.
        small = small + 1 if not promise > tol * value.f else 0
        is_stalled = not estimate.pairs or (gained <= tol * value.f and not has_kinks)
        if small > patience or (small and is_stalled):
            break
        if estimate.pairs and value.f - hope * max(promise, gained) > to_beat:
            break
        found = None
        if promise > 0:
            first = min(1.0, _SETTINGS.longest_promise * value.f / promise)
            found = _line_search(function, x, value, g, first * direction, (low, high))
        if found is None and has_kinks and promise > 0 and null_steps < patience:
            # The gradient just across the kink tells which way the kink runs.
            null_steps += 1
            probe = np.clip(x + _SETTINGS.probe * first * direction, low, high)
            beyond = function(probe)
            if beyond is not None:
                estimate.learn(probe - x, (beyond.gradient() - g) * free)
                continue
        if found is None:
            if not estimate.pairs:
                break
            estimate.pairs.clear()
            continue
        gained = value.f - found[1].f
        estimate.learn(found[0] - x, (found[2] - g) * free)
        x, value, g = found
    return x, value


class _Estimate:
    """The limited-memory estimate H of the inverse Hessian. It starts as a scaled preconditioner.

    Each of the `pairs` holds a step s, the gradient's change y, and ``s'y``.
    """

    def __init__(self, precondition: Callable[[Array], Array] | None, scale: float) -> None:
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_SETTINGS.memory)
        self._inverse, self._is_plain = precondition or (lambda v: v), precondition is None
        self._scale = scale

    def learn(self, s: Array, y: Array) -> None:
        curvature = float(s @ y)
        if not curvature > 0:
            return
        self.pairs.append((s, y, curvature))
        scale = curvature / max(float(y @ self._inverse(y)), _TINY)
        is_fresh = len(self.pairs) == 1 or self._is_plain
        self._scale = scale if is_fresh else np.sqrt(self._scale * scale)

    def times(self, g: Array) -> Array:
        alphas = []
        for s, y, curvature in reversed(self.pairs):
            alphas.append(s @ g / curvature)
            g = g - alphas[-1] * y
        g = self._scale * self._inverse(g)
        for (s, y, curvature), alpha in zip(self.pairs, reversed(alphas), strict=True):
            g = g + (alpha - y @ g / curvature) * s
        return g


class _FullEstimate(_Estimate):
    """H as a matrix, which is scaled up but never down: a kink would shrink it all over."""

    def learn(self, s: Array, y: Array) -> None:
        curvature = float(s @ y)
        if not curvature > 0:
            return
        if not self.pairs:
            self._H = self._scale * np.array([self._inverse(unit) for unit in np.eye(len(s))])
        self.pairs.append((s, y, curvature))
        Hy = self._H @ y
        growth = max(curvature / max(float(y @ Hy), _TINY), 1.0)
        self._H *= growth
        Hy *= growth
        half = np.outer(s, (1 + y @ Hy / curvature) / 2 * s - Hy) / curvature
        self._H += half + half.T

    def times(self, g: Array) -> Array:
        return self._H @ g if self.pairs else super().times(g)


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
