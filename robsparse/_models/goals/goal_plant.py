"""The plant on which a goal is judged: the same loop, between that goal's own d and z.

For a norm goal, z is the weighted error. For a margin it is ``S - I / 2`` at the break, whose
structured singular value is the reciprocal of the disk's size. For poles it is the user's own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._numerics.forms.fractional import Form, constant, placed
from ..._numerics.matrices.polynomials import rational
from ..._numerics.matrices.state_space import joined, split
from ..._numerics.support.arrays import Array
from ..._numerics.support.tables import some
from ..controllers.controller import require_same_time
from ..plants.plant import Plant
from ..uncertain.uncertain_system import USS
from .specifications import MarginGoal, NormGoal, PoleGoal, Specification
from .weights import split_integrator


class _Ports(NamedTuple):
    """How a goal's input g enters the loop, and what its output e reads."""

    into: Array  # (d + m + q, g): what g adds to d, to the controls and to the measurements
    out_of: Array  # (e, z + q + m + g): of z, the measurements, the controls, and g
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of g and of e


def goal_plant(plant: Plant, goal: Specification) -> Plant:
    """For a plant whose `K_ref` is the controller in question.

    Only a marginal mode that no measurement reads, nor the goal, is taken as hidden.
    """
    if isinstance(goal, PoleGoal):
        _require_band(plant, goal)
        own = _with_ports(plant, _loop_ports(plant, "PS"), None, None)
    elif isinstance(goal, MarginGoal):
        ports = _loop_ports(plant, "Si" if goal.at == "inputs" else "S")
        size = len(ports.out_of)
        ports.out_of[:, -size:] -= np.eye(size) / 2
        own = _with_ports(plant, ports, None, None)
    else:
        own = _norm_plant(plant, goal)
    own = own.with_hidden_modes(judged=True)
    return replace(own, hidden=()) if own.hidden_modes and own.hidden_modes.y.any() else own


def _require_band(plant: Plant, goal: PoleGoal) -> None:
    if plant.links is None or not plant.links.delay.any():
        return
    if goal.max_frequency < np.inf:
        raise ValueError(
            f"{goal.name}: a loop with a delay has poles at every frequency; omit max_frequency"
        )
    if goal.damping and (goal.band is None or goal.band[1] == np.inf):
        raise ValueError(
            f"{goal.name}: a loop with a delay has ever faster and less damped poles; "
            "pass band=(low, high) in rad/s"
        )


def _norm_plant(plant: Plant, goal: NormGoal) -> Plant:
    ports = _loop_ports(plant, goal.loop) if goal.loop else _named_ports(plant, goal)
    outputs, inputs = len(ports.out_of), ports.into.shape[1]
    weight = residue = target = None
    if goal.weight is not None:
        stable, residue = split_integrator(goal.weight, "weight")
        weight = _fitted(stable, plant, goal, "weight", outputs)
    if goal.target is not None:
        target = _fitted(goal.target, plant, goal, "target", inputs)
        if target[0].shape[0] - target[1] != outputs:
            raise ValueError(f"{goal.name}: give target {outputs} outputs and {inputs} inputs")
    on_states = None
    if residue is not None:
        residue = residue * np.eye(outputs) if residue.size == 1 else residue
        on_states = residue @ integrals(plant, goal, ports, abs(residue).max(axis=0) > 0)
    return _with_ports(plant, ports, weight, target, on_states)


def _fitted(filter: USS, plant: Plant, goal: NormGoal, name: str, inputs: int) -> tuple[Form, int]:
    """A filter's form and its order. A scalar filter is repeated for each of the inputs."""
    form, n = filter._form, filter.nstates
    if n:
        require_same_time(plant.dt, filter.dt, "sys", f"the {name} of {goal.name}")
    if filter.ninputs == filter.noutputs == 1:
        copies = placed(
            np.multiply(inputs, form.shape), [(i * (n + 1),) * 2 + (form,) for i in range(inputs)]
        )
        order = np.argsort(np.arange(inputs * (n + 1)) % (n + 1) == n, kind="stable")
        return copies.part(order, order), n * inputs
    if filter.ninputs != inputs:
        raise ValueError(
            f"{goal.name}: {name} has {filter.ninputs} inputs; give it {inputs}, or make it scalar"
        )
    return form, n


def _sizes(plant: Plant) -> tuple[int, int, int, int]:
    names = plant.signals
    return len(names.d), len(names.u), len(names.z), len(names.y)


def _loop_ports(plant: Plant, loop: str) -> _Ports:
    (d, m, z, q), names = _sizes(plant), plant.signals
    at_controls = loop in ("PS", "Si", "Ti")
    if plant.rates and not at_controls:
        raise ValueError(
            f'loop "{loop}" passes a setpoint through an ideal derivative; give that a filter'
        )
    g = m if at_controls else q
    into = np.eye(d + m + q, g, -d if at_controls else -d - m)
    y, u, own = np.split(np.eye(z + q + m + g)[z:], [q, q + m])
    if loop in ("S", "PS"):
        out_of = y
    elif loop == "KS":
        out_of = plant.sign * u
    elif loop == "T":
        out_of = own - y
    else:
        out_of = own + u if loop == "Si" else -u
    outputs = names.y if loop in ("S", "T", "PS") else names.u
    return _Ports(into, out_of, (names.u if at_controls else names.y, outputs))


def _named_ports(plant: Plant, goal: NormGoal) -> _Ports:
    (d, m, z, q), names, part = _sizes(plant), plant.signals, plant.partition
    y = () if part.reads_states else part.y
    chosen = _positions(goal, "inputs", names.d + names.u, part.d + part.u, d)
    read = _positions(goal, "outputs", names.z + names.y + names.u, part.z + y, z)
    labels = np.take(names.d + names.u, chosen), np.take(names.z + names.y + names.u, read)
    into, out_of = np.eye(d + m + q)[:, chosen], np.eye(z + q + m + len(chosen))[read]
    return _Ports(into, out_of, (tuple(labels[0].tolist()), tuple(labels[1].tolist())))


def _positions(
    goal: NormGoal, kind: str, names: tuple[str, ...], indices: tuple[int, ...], default: int
) -> list[int]:
    """Where a goal's inputs or outputs are among `names`, whose indices in sys are `indices`."""
    wanted = getattr(goal, kind)
    if wanted is None:
        return list(range(default))
    found, count = [], max(indices) + 1
    for item in wanted:
        if isinstance(item, int) and -count <= item < count:
            found.append(indices.index(item % count))
            continue
        # As in python-control, "w" stands for w[0], w[1] and so on.
        own = (
            [item] if item in names else dict.fromkeys(n for n in names if n.startswith(f"{item}["))
        )
        if not own:
            raise ValueError(
                f"{goal.name}: {kind} holds {item!r}, which is no such signal of sys; pass an "
                f"index below {count}, or one of {some(list(dict.fromkeys(names)), 12)}"
            )
        found += [names.index(name) for name in own]
    return found


def integrals(plant: Plant, goal: NormGoal, ports: _Ports, needed: Array) -> Array:
    """For each of a goal's outputs, the mixture of the controller's states that is its integral."""
    (_, _, z, q), order, K = _sizes(plant), plant.order, plant.K_ref
    moves = K[:order] - plant.sampled * np.eye(order, K.shape[1])
    mixtures = np.zeros((len(needed), order))
    for i in np.flatnonzero(needed):
        read = ports.out_of[i].copy()
        if plant.partition.z_is_y and not goal.loop:
            measured = np.equal.outer(plant.partition.z, plant.partition.y)
            read[:z], read[z : z + q] = 0, read[z : z + q] + read[:z] @ measured
        is_measured = goal.target is None and not (read[:z].any() or read[z + q :].any())
        wanted = np.pad(read[z : z + q], (order, 0))
        mixture = _left_solution(moves, wanted) if is_measured else None
        if mixture is None:
            raise ValueError(
                f"{goal.name}: nothing cancels the weight's integrator on {ports.names[1][i]}; "
                'use it on a measurement, as in loop="S", with a controller that integrates that '
                "measurement, such as a pid, or move the weight's pole a little inside"
            )
        mixtures[i] = mixture
    links, rows = plant.links, np.flatnonzero(mixtures.any(axis=0))
    if links and (links.delay[rows].any() or links.fallible[rows].any()):
        raise ValueError(
            f"{goal.name}: the integrator that cancels the weight's has a late or fallible input; "
            "use a pid, or pass delay and survive as arrays that leave its row out"
        )
    return mixtures


def _left_solution(M: Array, wanted: Array) -> Array | None:
    """A row x with ``x M = wanted`` in exact arithmetic, by elimination; None if there is none."""
    rows = rational(np.hstack([M, np.eye(len(M))]))
    rest = rational(np.pad(wanted, (0, len(M))))
    for i, row in enumerate(rows):
        used = np.flatnonzero(row[: M.shape[1]])
        if len(used):
            rest = rest - row * (rest[used[0]] / row[used[0]])
            rows[i + 1 :] -= np.outer(rows[i + 1 :, used[0]] / row[used[0]], row)
    return None if rest[: M.shape[1]].any() else -rest[M.shape[1] :].astype(float)


def _with_ports(
    plant: Plant,
    ports: _Ports,
    weight: tuple[Form, int] | None,
    target: tuple[Form, int] | None,
    on_states: Array | None = None,
) -> Plant:
    """The plant from g to ``weight (e - target g) + on_states xk``. The filters' states lead."""
    (d, m, z, q), n, order = _sizes(plant), len(plant.A), plant.order
    to_d, to_u, to_y = np.split(ports.into, [d, d + m])
    of_z, of_y, of_u, of_g = np.hsplit(ports.out_of, [z, z + q, z + q + m])
    g, e = ports.into.shape[1], len(ports.out_of)
    # From [x; g; xk; u] to [dx; z; xk; y], and then to [dx; e; xk; y]. u carries the user's sign.
    right = _matrix((n + d + order + m, n + g + order + m), (0, 0, np.eye(n)), (n, n, to_d))
    right[n + d :, n + g :], right[n + d + order :, n : n + g] = (
        np.eye(order + m),
        plant.sign * to_u,
    )
    form = plant.form or constant(joined(plant.matrices))
    form = _plus(form.times(constant(right)), (n + z + order, n, to_y))
    left = _matrix((n + e + order + q, form.shape[0]), (0, 0, np.eye(n)), (n, n, of_z))
    left[n + e :, n + z :], left[n : n + e, n + z + order :] = np.eye(order + q), of_y
    form = _plus(constant(left).times(form), (n, n, of_g), (n, n + g + order, plant.sign * of_u))
    size = n
    if target:
        form, size = _with_target(form, size, *target)
    if weight:
        form, size = _with_weight(form, size, *weight)
    if on_states is not None:
        form = _plus(form, (size, size - order, on_states))
    form, e = form.reduced(), form.shape[0] - size - order - q

    (A, B, C, D), extra = split(form.M, size), size - n
    blocks = tuple(
        replace(
            block,
            D=np.pad(block.D, [(extra, 0), (0, 0)]),
            EA=np.pad(block.EA, [(0, 0), (extra, 0)]),
            ED=plant.sign * block.EB[:, order:] @ to_u,
        )
        for block in plant.blocks
    )
    outputs = ports.names[1] if e == len(ports.names[1]) else tuple(f"z[{i}]" for i in range(e))
    states = (*(f"weight[{i}]" for i in range(extra)), *plant.signals.x)
    return replace(
        plant,
        A=A,
        Bd=B[:, :g],
        Bu=B[:, g:],
        Cz=C[:e],
        Dzu=D[:e, g:],
        Cy=C[e:],
        direct=D if D[e:].any() or D[:, :g].any() else None,
        uncertain=form if form.owners else None,
        inexact=None if form.owners or form.is_exact else form,
        blocks=blocks,
        signals=replace(plant.signals, x=states, d=ports.names[0], z=outputs),
        hidden=(),
    )


def _with_target(form: Form, n: int, target: Form, k: int) -> tuple[Form, int]:
    """Less a filter's response to the first inputs, at the first outputs. Its k states lead."""
    own, g = slice(k), slice(k, None)
    parts = [(k, k, form), (0, 0, target.part(own, own)), (0, k + n, target.part(own, g))]
    parts += [(k + n, 0, -target.part(g, own)), (k + n, k + n, -target.part(g, g))]
    return placed(np.add(form.shape, k), parts), n + k


def _with_weight(form: Form, n: int, weight: Form, k: int) -> tuple[Form, int]:
    """With the first outputs passed through a filter. Its k states lead."""
    own, ports = slice(k), slice(k, None)
    outputs, inputs = np.subtract(weight.shape, k)
    rest = form.shape[0] - n - inputs
    inner = placed(np.add(form.shape, k), [(0, 0, constant(np.eye(k))), (k, k, form)])
    parts = [(k, k, constant(np.eye(n))), (k + n + outputs, k + n + inputs, constant(np.eye(rest)))]
    for i, rows in ((0, own), (k + n, ports)):
        parts += [(i, 0, weight.part(rows, own)), (i, k + n, weight.part(rows, ports))]
    return placed((k + n + outputs + rest, inner.shape[0]), parts).times(inner), n + k


def _matrix(shape: tuple[int, int], *parts: tuple[int, int, Array]) -> Array:
    M = np.zeros(shape)
    for i, j, part in parts:
        M[i : i + len(part), j : j + part.shape[1]] = part
    return M


def _plus(form: Form, *parts: tuple[int, int, Array]) -> Form:
    return placed(form.shape, [(0, 0, form), *((i, j, constant(M)) for i, j, M in parts)])
