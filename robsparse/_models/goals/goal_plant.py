"""The plant on which a goal is judged: the same loop, between that goal's own d and z.

For a norm goal, z is the weighted error. For a margin it is ``S - I / 2`` at the break, whose
structured singular value is the reciprocal of the disk's size. For poles, which do not depend on
it, the response is that of the measurements to loads.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.forms.fractional import constant, placed
from ..._numerics.matrices.state_space import split
from ..controllers.controller import require_same_time
from ..plants.plant import Plant
from ..uncertain.uncertain_system import USS
from ..words import counted
from .filters import Filtered, repeated
from .integrals import Uncancelled, integral
from .ports import Opened, Ports, loop_ports, named_ports, opened
from .specifications import MarginGoal, NormGoal, PoleGoal, Specification
from .weights import split_integrator


def goal_plant(plant: Plant, goal: Specification) -> Plant:
    """For a plant whose `K_ref` is the controller in question. The filters' states lead.

    A hidden marginal mode that the controller reads stays hidden only if `plant` has it so.
    """
    ports = _ports(plant, goal)
    loop = opened(plant, ports)
    rows = np.vstack([loop.rates, loop.error, loop.measured])
    whole = Filtered(constant(rows).times(loop.form), len(plant.A))
    if isinstance(goal, NormGoal):
        whole = _weighted(whole, plant, goal, ports, loop)
    own = _as_plant(whole, plant, ports)
    return replace(own, hidden=_hidden_modes(own, plant, goal))


def require_finite(plant: Plant, goal: Specification) -> None:
    """Refuse a goal that no controller of this order can give a finite figure."""
    own = goal_plant(plant, goal)
    if not isinstance(goal, NormGoal) or goal.norm != "h2" or plant.sampled:
        return
    paths, z, d = own.direct_paths, len(own.Cz), own.Bd.shape[1]
    fix = "use hinf_goal, or a weight that rolls off, such as control.tf(1, [0.01, 1])"
    if paths[:z, :d].any():
        i, j = np.argwhere(paths[:z, :d])[0]
        raise ValueError(
            f"{goal.name} is infinite under any controller, because {own.signals.d[j]} reaches "
            f"{own.signals.z[i]} by direct feedthrough; {fix}"
        )
    if not plant.order and paths[:z, d:].any(axis=0).all() and paths[z:, :d].any(axis=1).all():
        raise ValueError(
            f"{goal.name} is infinite under any static gain but zero, whose feedthrough passes "
            f"its input straight to its output; give the controller states, or {fix}"
        )


def _ports(plant: Plant, goal: Specification) -> Ports:
    if isinstance(goal, PoleGoal):
        _require_band(plant, goal)
        return loop_ports(plant, "PS")
    if isinstance(goal, MarginGoal):
        ports = loop_ports(plant, "Si" if goal.at == "inputs" else "S")
        size, signals = ports.out_of.shape
        return ports._replace(out_of=ports.out_of - np.eye(signals)[-size:] / 2)
    return loop_ports(plant, goal.loop) if goal.loop else named_ports(plant, goal)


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


def _weighted(
    whole: Filtered, plant: Plant, goal: NormGoal, ports: Ports, loop: Opened
) -> Filtered:
    """With the output ``weight (e - target g)``."""
    g, e = len(ports.inputs), len(ports.outputs)
    target = None
    if goal.target is not None:
        target = _fitted(goal.target, plant, goal, "target", g)
        if target.noutputs != e:
            raise ValueError(
                f"{goal.name}: give target {counted(e, 'outputs')} and {counted(g, 'inputs')}"
            )
        whole = whole.less(target)
    if goal.weight is None:
        return whole
    stable, residue = split_integrator(_fitted(goal.weight, plant, goal, "weight", e), "weight")
    whole = whole.through(stable)
    if residue is None:
        return whole
    try:
        of_states, of_input = integral(plant, ports, loop, residue, target)
    except Uncancelled as error:
        raise Uncancelled(f"{goal.name}: {error}") from None
    if of_input is not None:
        whole = whole.less(-of_input)
    form, n = whole
    parts = [(0, 0, form), (n, n - len(plant.A), constant(of_states))]
    return Filtered(placed(form.shape, parts), n)


def _fitted(filter: USS, plant: Plant, goal: NormGoal, name: str, inputs: int) -> USS:
    """A filter with the plant's time base and this many inputs."""
    if filter.nstates:
        require_same_time(plant.dt, filter.dt or 0, "sys", f"the {name} of {goal.name}")
    filter = repeated(replace(filter, dt=plant.dt), inputs)
    if filter.ninputs != inputs:
        raise ValueError(
            f"{goal.name}: {name} has {counted(filter.ninputs, 'inputs')}; give it "
            f"{inputs}, or make it scalar"
        )
    return filter


def _as_plant(whole: Filtered, plant: Plant, ports: Ports) -> Plant:
    """From the form that runs from ``[x; g; uk; u]`` to ``[dx; e; xk; y]``."""
    form, names = whole.form.reduced(), plant.signals
    A, B, C, D = split(form.M, whole.states)
    g, e, added = len(ports.inputs), len(C) - len(plant.Cy), len(A) - len(plant.A)
    to_u = ports.into[len(names.d) : len(names.d) + len(names.u)]
    blocks = tuple(
        replace(
            block,
            D=np.pad(block.D, [(added, 0), (0, 0)]),
            EA=np.pad(block.EA, [(0, 0), (added, 0)]),
            ED=plant.sign * block.EB[:, plant.order :] @ to_u,
        )
        for block in plant.blocks
    )
    outputs = ports.outputs if e == len(ports.outputs) else tuple(f"z[{i}]" for i in range(e))
    states = (*(f"weight[{i}]" for i in range(added)), *names.x)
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
        signals=replace(names, x=states, d=ports.inputs, z=outputs),
        hidden=(),
    )


def _hidden_modes(own: Plant, plant: Plant, goal: Specification) -> tuple:
    """The marginal modes that the goal cannot see, as `Plant.hidden`.

    One that no measurement reads is hidden under any controller. Any other counts only where
    `plant` has it already, so that a controller cannot meet a goal by ignoring a drift.
    """
    if isinstance(goal, PoleGoal):
        candidates = [plant] if _covers_drift(goal) else [own, plant]
    else:
        candidates = [own]
    allowed = len(plant.hidden_modes.W) if plant.hidden_modes else 0
    for candidate in candidates:
        modes = candidate.with_hidden_modes(judged=True).hidden_modes
        if modes and (not modes.y.any() or len(modes.W) <= allowed):
            return tuple(modes)
    return ()


def _covers_drift(goal: PoleGoal) -> bool:
    """Whether a pole at the origin offends the goal, which then sees what the user's z sees."""
    if goal.band is not None and goal.band[0] > 0:
        return False
    return bool(goal.decay or not goal.damping)
