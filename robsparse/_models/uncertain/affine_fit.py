"""A model's slope in each parameter, found by sampling it, and the noise that they leave over."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array, as_array, as_number
from ..plants.plant import as_matrices

# Where a range is sampled: its ends, and points that no low-order curve is symmetric about.
_POINTS = (1.0, -1.0, 0.618, -0.377, 0.141)
_JOINT_POINTS = 4  # with every parameter moved at once
_NOISY_POINTS = 32  # more of each kind once noise is seen, because rounding is erratic
_ROUND_OFF = 64 * EPS  # of an entry: what building it in double precision may leave
# A misfit is noise up to these fractions of its entry and of its row's largest. A finite
# difference errs by 1e-10 of the terms in its equation, which may dwarf the entry.
_NOISE_OF_ENTRY = 1e-5
_NOISE_OF_ROW = 1e-8
_SAFETY = 8  # from the largest noise sampled to the noise allowed for


@dataclass(frozen=True, eq=False)
class Slope:
    """What one parameter does to ``[A B; C D]`` over a step, entry by entry."""

    change: Array
    round_off: Array
    noise: Array  # a bound on the misfit; zero where that is only round-off
    tolerance: Array  # the largest misfit that passes for noise


class Model:
    """``[A B; C D]`` as a function of the parameters' changes, counted in steps."""

    def __init__(
        self, build: Callable[..., Any], nominal: Mapping[str, Any], spread: Mapping[str, Any]
    ) -> None:
        self._build = build
        self._nominal = dict(nominal)
        self.spread = {}
        self.steps = {}
        for name in spread:
            if name not in nominal:
                raise ValueError(f"spread names {name!r}, which nominal lacks; add its value there")
            value = as_array(nominal[name], f"nominal[{name!r}]")
            if value.size != 1:
                raise ValueError(f"nominal[{name!r}] is an array; give each number its own name")
            self._nominal[name] = value.item()
            self.spread[name] = as_number(spread[name], f"spread[{name!r}]")
            self.steps[name] = self.spread[name] or 1e-3 * abs(value.item()) or 1.0
        try:
            self.sys = build(**self._nominal)
        except TypeError as error:
            raise TypeError(
                f"build(**nominal) failed ({error}); give nominal one value per argument of build"
            ) from error
        self.A, B, C, D = as_matrices(self.sys, "build(**nominal)")
        self.centre = np.block([[self.A, B], [C, D]])

    def _change(self, moves: Mapping[str, float]) -> Array:
        """``[[A, B], [C, D]]`` less its nominal value, with parameters moved by so many steps."""
        values = {name: self._nominal[name] + x * self.steps[name] for name, x in moves.items()}
        try:
            A, B, C, D = as_matrices(self._build(**self._nominal | values), "its plant")
            if A.shape != self.A.shape:
                raise ValueError("the number of states changes")
            return np.block([[A, B], [C, D]]) - self.centre
        except (ArithmeticError, ValueError) as error:
            raise ValueError(
                f"build fails at {', '.join(f'{k}={v:g}' for k, v in values.items())} ({error}); "
                "narrow the spread, or use a parameter that enters linearly, such as 1/m for m"
            ) from error

    def slope(self, name: str, disturbances: Sequence[int]) -> Slope:
        """Fit one parameter, which must be affine and leave C, D and the disturbances alone."""
        n = len(self.A)
        changes = [self._change({name: x}) for x in _POINTS]
        change = (changes[0] - changes[1]) / 2
        size = np.max(np.abs(changes), axis=0)
        entries = abs(self.centre) + size
        round_off = _ROUND_OFF * entries
        tolerance = _NOISE_OF_ENTRY * entries + _NOISE_OF_ROW * entries.max(axis=1, keepdims=True)

        misfit = abs(changes - np.multiply.outer(_POINTS, change)).max(axis=0)
        if (misfit > round_off).any() and (misfit <= tolerance).all():
            for x in np.random.default_rng(0).uniform(-1, 1, _NOISY_POINTS):
                misfit = np.maximum(misfit, abs(self._change({name: x}) - x * change))
        curved = misfit > tolerance
        misfit = np.where(misfit > round_off, misfit, 0)
        # A row's entries are rounded alike, though some of them show it only now and then.
        shared = np.minimum(misfit.max(axis=1, keepdims=True), _NOISE_OF_ENTRY * entries)
        noise = _SAFETY * np.maximum(misfit, shared)
        moved = curved | (size > round_off + _SAFETY * misfit)

        for matrix, changed, fix in (
            ("C", moved[n:, :n], "choose states in which the outputs do not depend on it"),
            ("D", moved[n:, n:], "keep that feedthrough at its nominal value"),
            (
                "the disturbances' columns of B",
                moved[:n, [n + i for i in disturbances]],
                "keep those at their nominal value, or choose states such as momenta",
            ),
        ):
            if changed.any():
                raise ValueError(
                    f"parameter {name!r} changes {matrix}, but the theory covers only A and the "
                    f"controls' columns of B; write the model with ureal and uss, or {fix}"
                )
        if curved.any() or (not moved.any() and misfit.any()):
            raise ValueError(
                f"the plant is not affine in parameter {name!r}; write it with ureal and uss, "
                f"or make the term that enters linearly, such as 1/{name}, the parameter"
            )
        if not moved.any():
            raise ValueError(f"parameter {name!r} changes nothing; take it out of spread")
        dropped = np.where(moved | (misfit == 0), 0, abs(change))
        return Slope(np.where(moved, change, 0), round_off, noise + dropped, tolerance)

    def noise(self, slopes: Mapping[str, Slope]) -> Array:
        """A bound on what the slopes miss, entry by entry, with all parameters in their ranges.

        This refuses products of parameters, which one parameter at a time cannot show.
        """
        names = [name for name in slopes if self.spread[name]]
        rng = np.random.default_rng(0)
        zero = np.zeros(self.centre.shape)

        def total(field: str, group: Sequence[str]) -> Array:
            return sum((getattr(slopes[name], field) for name in group), zero)

        def misfit(group: Sequence[str], count: int) -> Array:
            largest = zero
            for _ in range(count):
                moves = {name: rng.choice([-1, 1]) * rng.uniform(0.7, 1) for name in group}
                fitted = sum(x * slopes[name].change for name, x in moves.items())
                largest = np.maximum(largest, abs(self._change(moves) - fitted))
            return np.where(largest > total("round_off", group), largest, 0)

        def is_curved(group: Sequence[str], found: Array) -> bool:
            return bool((found > total("tolerance", group)).any())

        noise = total("noise", names)
        if len(names) < 2:
            return noise
        joint = misfit(names, _JOINT_POINTS)
        if (noise.any() or joint.any()) and not is_curved(names, joint):
            joint = np.maximum(joint, misfit(names, _NOISY_POINTS))
        if is_curved(names, joint):
            pairs = (pair for pair in combinations(names, 2) if is_curved(pair, misfit(pair, 1)))
            guilty = next(pairs, names)
            raise ValueError(
                f"the plant is not affine in parameters {' and '.join(map(repr, guilty))} "
                f"together; write it with ureal and uss, or make their product, "
                f"{'*'.join(guilty)}, a parameter of its own"
            )
        return np.maximum(noise, _SAFETY * joint)
