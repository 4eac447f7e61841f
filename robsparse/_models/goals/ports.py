"""Where a goal's input g enters the loop, and what its output e reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.forms.fractional import Form, constant, placed
from ..._numerics.matrices.state_space import joined
from ..._numerics.support.arrays import Array
from ..._numerics.support.tables import some
from ..plants.plant import Plant
from .specifications import NormGoal


class Ports(NamedTuple):
    """A goal's ports. Here u has the user's sign, and neither u nor y has a controller's states.

    The output reads y with g's part in it, and u without.
    """

    into: Array  # (d + u + y, g): what g adds to d, to the controls and to the measurements
    out_of: Array  # (e, z + y + u + g): e as a mixture of those
    inputs: tuple[str, ...]  # the names of g
    outputs: tuple[str, ...]  # and of e


def loop_ports(plant: Plant, loop: str) -> Ports:
    """For one of `LOOPS`. Under ``u = -K y``, ``S = inv(I + P K)`` and ``Si = inv(I + K P)``."""
    names = plant.signals
    d, m, z, q = map(len, (names.d, names.u, names.z, names.y))
    if plant.rates and loop in ("S", "T", "KS"):
        loop = _at_controls_instead(plant, loop)
    at_controls = loop in ("PS", "Si", "Ti")
    inputs = names.u if at_controls else names.y
    first = d if at_controls else d + m
    into = np.eye(d + m + q)[:, first : first + len(inputs)]
    _, y, u, g = np.split(np.eye(z + q + m + len(inputs)), np.cumsum([z, q, m]))
    if loop in ("S", "PS"):
        sensors = slice(q - len(plant.rates))
        return Ports(into, y[sensors], inputs, names.y[sensors])
    if loop == "T":
        return Ports(into, g - y, inputs, names.y)
    if loop == "KS":
        return Ports(into, plant.sign * u, inputs, names.u)
    return Ports(into, g + u if loop == "Si" else -u, inputs, names.u)


def _at_controls_instead(plant: Plant, loop: str) -> str:
    """A setpoint cannot be differentiated, but one time-invariant loop has S = Si and T = Ti."""
    is_single = len(plant.signals.u) == len(plant.signals.y) - len(plant.rates) == 1
    if loop == "KS" or not is_single or not all(block.constant for block in plant.blocks):
        raise ValueError(
            f'loop "{loop}" passes a setpoint through an ideal derivative; give that a filter'
        )
    return f"{loop}i"


def named_ports(plant: Plant, goal: NormGoal) -> Ports:
    """For a goal's `inputs` and `outputs`, which are by default d and z."""
    names, partition = plant.signals, plant.partition
    sources = names.d + names.u
    sinks = names.z + names.y + names.u
    chosen = list(range(len(names.d)))
    if goal.inputs is not None:
        chosen = _positions(goal, "inputs", sources, partition.d + partition.u)
    read = list(range(len(names.z)))
    if goal.outputs is not None:
        measured = () if partition.reads_states else partition.y
        read = _positions(goal, "outputs", sinks, partition.z + measured)
    return Ports(
        into=np.eye(len(sources) + len(names.y))[:, chosen],
        out_of=np.eye(len(sinks) + len(chosen))[read],
        inputs=tuple(sources[i] for i in chosen),
        outputs=tuple(sinks[i] for i in read),
    )


def _positions(
    goal: NormGoal, kind: str, names: Sequence[str], indices: Sequence[int]
) -> list[int]:
    """Where a goal's inputs or outputs are among `names`. The first ones have `indices` in sys."""
    count, distinct = max(indices) + 1, list(dict.fromkeys(names))
    found = []
    for item in getattr(goal, kind):
        if isinstance(item, int) and -count <= item < count:
            found.append(indices.index(item % count))
            continue
        # As in python-control, "w" stands for w[0], w[1] and so on.
        matches = [item] if item in names else [n for n in distinct if n.startswith(f"{item}[")]
        if not matches:
            raise ValueError(
                f"{goal.name}: {kind} holds {item!r}, which is no such signal of sys; pass an "
                f"index below {count}, or one of {some(distinct, 12)}"
            )
        found += [names.index(name) for name in matches]
    return found


class Opened(NamedTuple):
    """Every signal of a plant whose input is g, and the rows of `form` that make a goal's plant.

    The form runs from ``[x; g; uk; u]`` to ``[dx; z; xk; y; u; g]``, where x ends with the
    controller's states xk, and uk is their rate. As an input, u has the plant's sign convention.
    """

    form: Form
    rates: Array  # (x, rows): the mixture of the rows that is dx
    error: Array  # likewise for e
    measured: Array  # and for [xk; y]


def opened(plant: Plant, ports: Ports) -> Opened:
    names, n, order = plant.signals, len(plant.A), plant.order
    d, m, z, q = map(len, (names.d, names.u, names.z, names.y))
    to_d, to_u, to_y = np.split(ports.into, [d, d + m])
    sizes = [n, len(ports.inputs), order, m]
    x, g, uk, u = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    given = plant.form or constant(joined(plant.matrices))
    driven = given.times(constant(np.vstack([x, to_d @ g, uk, u + plant.sign * to_u @ g])))
    added = constant(np.vstack([to_y @ g, plant.sign * u, g]))
    rows = n + z + order + q + m + len(g)
    form = placed((rows, sum(sizes)), [(0, 0, driven), (n + z + order, 0, added)])

    rates, outputs, states, y, direct = np.split(np.eye(rows), np.cumsum([n, z, order, q]))
    error = ports.out_of @ np.vstack([outputs, y, direct])
    return Opened(form, rates, error, np.vstack([states, y]))
