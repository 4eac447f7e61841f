"""Ideal derivative action: an improper controller as a proper one that also reads rates.

``kp + kd s`` on y is the gain ``[kp, kd]`` on ``[y; dy/dt]``. Where y has no feedthrough, its rate
``Cy (A x + B u)`` is one more measurement, and the loop is the user's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from itertools import zip_longest
from typing import NamedTuple

import control as ct
import numpy as np

from ..._numerics.forms.fractional import Form, placed
from ..._numerics.support.arrays import Array, as_array
from ..uncertain.uncertainty import Block


class Rate(NamedTuple):
    """A derivative of one of the controller's inputs."""

    sensor: int
    order: int


def split_improper(controller: ct.TransferFunction, name: str) -> tuple[ct.TransferFunction, dict]:
    """The strictly proper part, and the gains on each `Rate`, from order zero, as columns.

    A proper controller comes back whole, with no gains.
    """
    shape = controller.noutputs, controller.ninputs
    polynomials = {
        (i, j): [
            np.trim_zeros(as_array(p[i][j], name), "f") for p in (controller.num, controller.den)
        ]
        for i, j in np.ndindex(shape)
    }
    if controller.dt or all(len(b) <= len(a) for b, a in polynomials.values()):
        return controller, {}
    remainders = [[[0.0] for _ in range(shape[1])] for _ in range(shape[0])]
    gains: dict[Rate, Array] = {}
    for (i, j), (b, a) in polynomials.items():
        quotient, remainders[i][j] = _divided(b, a)
        for order, coefficient in enumerate(reversed(quotient)):
            gains.setdefault(Rate(j, order), np.zeros(shape[0]))[i] = coefficient
    return ct.tf(remainders, controller.den, controller.dt), gains


def _divided(numerator: Array, denominator: Array) -> tuple[list[float], list[float]]:
    """Quotient and remainder in exact arithmetic, so that each coefficient is rounded once."""
    b, a = ([Fraction(x) for x in p] for p in (numerator, denominator))
    quotient = []
    while len(b) >= len(a):
        quotient.append(b[0] / a[0])
        b = [x - quotient[-1] * y for x, y in zip_longest(b, a, fillvalue=Fraction(0))][1:]
    return [float(x) for x in quotient], [float(x) for x in b] or [0.0]


def with_rates(
    plant: Form, states: int, sensors: Sequence[str], rates: Sequence[Rate], blocks: Sequence[Block]
) -> Form:
    """``[[A, B], [C, D]]``, whose last rows are the sensors, with one more for each rate."""
    first = plant.shape[0] - len(sensors)
    rows = {Rate(j, 0): first + j for j in range(len(sensors))}
    for rate in rates:
        row = plant.part([rows[rate._replace(order=rate.order - 1)]], slice(None))
        read = row.part([0], slice(states)).reduced()
        direct = row.part([0], slice(states, None)).reduced()
        depends = (read.M != 0) | read.R.any(axis=0)
        if direct.M.any() or direct.owners or any((depends @ (b.D != 0)).any() for b in blocks):
            raise ValueError(
                f"the loop is improper: the controller differentiates {sensors[rate.sensor]}, "
                "which an input or a block of unc reaches too directly for that; give the "
                "derivative a filter, as in s / (tf * s + 1)"
            )
        rows[rate] = plant.shape[0]
        derivative = read.times(plant.part(slice(states), slice(None)))
        shape = plant.shape[0] + 1, plant.shape[1]
        plant = placed(shape, [(0, 0, plant), (rows[rate], 0, derivative)]).reduced()
    return plant
