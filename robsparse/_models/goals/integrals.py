"""A weight's integrator, which the loop's own integrators stand in for.

A second integrator of the same signal would be a marginal mode that no controller can move. But
where ``e = mixture dx/dt + direct g``, the integral of e is in the states that the loop has::

    residue (e - target g) / s = residue mixture x + residue (direct - target) g / s

The last term must be a stable filter: it is zero for S, and for T it is stable if the target's
steady gain is one. With samples, ``z - 1`` takes the place of s. All of this is decided in exact
arithmetic, and must hold for any controls, parameters and blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.matrices.elimination import as_fractions, echelon, from_fractions, left_solution
from ..._numerics.matrices.rationals import Rational, assembled, identity
from ..._numerics.support.arrays import Array
from ..plants.plant import Plant
from ..uncertain.uncertain_system import USS
from .ports import Opened, Ports
from .weights import exact_filter, split_integrator


class Uncancelled(ValueError):
    """The loop has no integrator that is proved to cancel a weight's. It says what to do."""


class Integral(NamedTuple):
    """``residue (e - target g) / s = of_states x + of_input g``, the last through a filter."""

    of_states: Rational
    of_input: USS | None


def integral(
    plant: Plant, ports: Ports, loop: Opened, residue: Rational, target: USS | None
) -> Integral:
    """Raises `Uncancelled` if the weighted response has a pole at the integrator's place."""
    n, g = len(plant.A), len(ports.inputs)
    integrators = _integrators(plant)
    rates, errors = _in_free_signals(plant, loop, integrators)
    is_input = np.zeros(rates.shape[1], bool)
    is_input[n : n + g] = True
    mixtures, direct = [], []
    for i in np.flatnonzero(residue.pattern.any(axis=0)).tolist():
        mixture = left_solution(rates[:, ~is_input], errors[i, ~is_input])
        if mixture is None:
            raise _uncancelled(ports.outputs[i])
        used = np.flatnonzero(mixture)
        _require_prompt(plant, integrators[used])
        enclosed = _enclosed(plant, mixture[used], rates[used][:, ~is_input])
        mixtures.append((i, 0, enclosed @ Rational(np.eye(n)[integrators[used]])))
        leftover = errors[i, is_input] - mixture @ rates[:, is_input]
        direct.append((i, 0, from_fractions(leftover[None])))
    of_states = residue @ assembled((len(errors), n), mixtures)
    rest = exact_filter(assembled((len(errors), g), direct), 0, plant.dt)
    if target is not None:
        rest = rest - target
    if not rest._form.blocks.M.pattern.any():
        return Integral(of_states, None)
    of_input, unbounded = split_integrator(_integrator(residue, plant) * rest, "target")
    if unbounded is not None and unbounded.pattern.any():
        raise _uncancelled("the response" if target is None else "the response less its target")
    return Integral(of_states, of_input)


def _integrators(plant: Plant) -> Array:
    """The controller's states, and then those of the plant that drive no state."""
    n = len(plant.A)
    drives = np.count_nonzero(plant.A - plant.sampled * np.eye(n), axis=0)
    return np.r_[n - plant.order : n, np.flatnonzero(drives[: n - plant.order] == 0)]


def _in_free_signals(plant: Plant, loop: Opened, integrators: Array) -> tuple[Array, Array]:
    """The rates of these states, and e, as rows of Fractions.

    The columns are signals that may be anything: ``[x; g; uk; u]``, what each parameter and block
    puts in, and the error of each row that is not known exactly.
    """
    M, L, _, _ = loop.form.blocks
    rows, order = M.shape[0], plant.order
    is_blurred = np.zeros(rows, bool)
    for part in (M, L):
        if part.blur is not None:
            is_blurred |= part.blur.any(axis=1)
    others = [loop.rates.T @ block.D for block in plant.blocks] + [np.eye(rows)[:, is_blurred]]
    parts = M, L, Rational(np.hstack(others))

    def mixed(mixtures: Array) -> Array:
        read = np.flatnonzero(mixtures.any(axis=0))
        signals = np.hstack([as_fractions(part[read]) for part in parts])
        return as_fractions(Rational(mixtures[:, read])) @ signals

    rates = mixed(np.vstack([plant.K_ref[:order] @ loop.measured, loop.rates[integrators[order:]]]))
    rates[range(len(rates)), integrators] -= int(plant.sampled)
    return rates, mixed(loop.error)


def _enclosed(plant: Plant, mixture: Array, rates: Array) -> Rational:
    """A mixture of independent rates, with room for the rounding of the controller's entries."""
    found = from_fractions(mixture[None])
    if not (plant.gains_are_rounded and len(mixture)):
        return found
    square = from_fractions(rates[:, echelon(rates)[1]])
    rounded = square.widened(plant.enclosed_gain(square.mid).rad)
    return found @ square @ rounded.inverse()


def _integrator(residue: Rational, plant: Plant) -> USS:
    """``residue / s``, or ``residue / (z - 1)``."""
    outputs, n = residue.shape
    parts = [(0, 0, Rational(plant.sampled * np.eye(n))), (0, n, identity(n)), (n, 0, residue)]
    return exact_filter(assembled((n + outputs, 2 * n), parts), n, plant.dt)


def _require_prompt(plant: Plant, states: Array) -> None:
    links, first = plant.links, len(plant.A) - plant.order
    rows = states[states >= first] - first
    if links is not None and (links.delay[rows].any() or links.fallible[rows].any()):
        raise Uncancelled(
            "the integrator that cancels the weight's has a late or fallible input; "
            "use a pid, or pass delay and survive as arrays that leave its row out"
        )


def _uncancelled(signal: str) -> Uncancelled:
    return Uncancelled(
        f"nothing cancels the weight's integrator on {signal}; use it on a measurement, as in "
        'loop="S", with a controller that integrates that measurement, such as a pid, or move '
        "the weight's pole a little inside"
    )
