"""Laying out a system, its integrators and its controller's states as one partitioned plant."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..._numerics.forms.fractional import Form, constant, placed
from ..._numerics.matrices.state_space import split
from ..._numerics.support.arrays import Array, as_matrix
from ..controllers.controller import Controller
from ..controllers.derivatives import with_rates
from ..uncertain.uncertainty import Block, as_blocks
from ..words import counted
from .partition import Partition, make_partition
from .partitioned import Plant
from .signals import port_names


class Wiring(NamedTuple):
    """The arguments that say how a gain connects to a system, as in `certify`."""

    sign: Any = -1
    feedback: Any = None
    controls: Any = None
    measurements: Any = None
    integral_action: Any = None


def as_integrated(C: Any, n: int) -> Array:
    """Check `integral_action`."""
    C = as_matrix(C, "integral_action", column=n == 1)
    if C.shape[1] != n:
        raise ValueError(f"integral_action has shape {C.shape}; give it one column per state ({n})")
    return C


def assembled(
    form: Form, sys: ct.StateSpace, reference: Controller, unc: Any, wiring: Wiring, dt: Any
) -> Plant:
    """The plant on which the reference is a static gain.

    `form` is the system's ``[[A, B], [C, D]]``, and `sys` gives its sizes and names.
    """
    n = sys.nstates
    sign = int(np.ravel(wiring.sign)[0])
    order = len(reference.states)
    rates = reference.rates
    integrated = _integrated(wiring.integral_action, sys)
    p = len(integrated)
    K_ref = np.atleast_2d(reference.K) if p else reference.K
    partition = _partition(sys, replace(reference, K=K_ref), p, wiring)
    signals = partition.signals(sys)
    m = len(partition.u)
    chosen = None if wiring.controls is None else signals
    blocks = tuple(_widened(b, sign, p + order, order) for b in as_blocks(unc, n, m, chosen))

    states = n + p + order
    integrals = port_names([f"xi[{i}]" for i in range(p)], signals.x + signals.y)
    sensors = (*signals.y, *integrals)
    whole = _augmented(form, partition, integrated, order, sign, bool(dt))
    whole = with_rates(whole, states, sensors, rates, blocks)
    derived = port_names(["d_dt_" * rate.order + sensors[rate.sensor] for rate in rates], sensors)
    signals = replace(
        signals, x=(*signals.x, *integrals), y=(*sensors, *derived), k=reference.states
    )

    A, B, C, D = split(whole.M, states)
    d, z = len(partition.d), len(partition.z)
    has_other_feedthrough = D[z:].any() or D[:, :d].any()
    return Plant(
        A=A.copy(),
        Bd=B[:, :d].copy(),
        Bu=B[:, d:].copy(),
        Cz=C[:z].copy(),
        Dzu=D[:z, d:].copy(),
        Cy=C[z:].copy(),
        K_ref=K_ref.reshape(order + m, -1),
        blocks=blocks,
        sign=sign,
        signals=signals,
        partition=partition,
        direct=D.copy() if has_other_feedthrough else None,
        uncertain=whole if whole.owners else None,
        dt=dt,
        inexact=None if whole.owners or whole.is_exact else whole,
        rates=tuple((rate.sensor, rate.order) for rate in rates),
    )


def _partition(
    sys: ct.StateSpace, reference: Controller, integrators: int, wiring: Wiring
) -> Partition:
    """Where d, u, z and y are in sys, from the size of the reference's block from y to u."""
    K_ref = reference.K
    order = len(reference.states)
    extra = integrators + len(reference.rates)
    static = K_ref[order:, order : K_ref.shape[1] - extra] if order or extra else K_ref
    if not static.size:
        raise ValueError(
            f"K_ref has shape {K_ref.shape}; add a column for each integrator ({integrators})"
        )
    if order and (len(static) > sys.ninputs or static.shape[1] > max(sys.noutputs, sys.nstates)):
        raise ValueError(
            f"K_ref has {counted(static.shape[1], 'inputs')} and "
            f"{counted(len(static), 'outputs')}, but sys has "
            f"{counted(sys.noutputs, 'outputs')} and {counted(sys.ninputs, 'inputs')}; pass "
            "a controller from y to u"
        )
    feedback = wiring.feedback
    if feedback is None and (order or reference.rates) and static.shape[1] <= sys.noutputs:
        feedback = "output"
    elif feedback is None and integrators and static.shape[1] == sys.nstates:
        feedback = "state"
    return make_partition(sys, static, feedback, wiring.controls, wiring.measurements)


def _augmented(
    form: Form, partition: Partition, integrated: Array, order: int, sign: int, sampled: bool
) -> Form:
    """``[[A, B], [C, D]]`` with the integrators xi and the controller's states xk added.

    ::

        dxi/dt = integrated x        rows     [x; xi; xk; z; xk; y; xi]
        dxk/dt = uk                  columns  [x; xi; xk; d; uk; u]

    The gain from ``[xk; y; xi]`` to ``[uk; u]`` is then ``[[Ak, Bk], [Ck, Dk]]``. With samples,
    the next xi is ``xi + integrated x``, and the next xk is uk.
    """
    p, n = integrated.shape
    d, z = len(partition.d), len(partition.z)
    q, m = len(partition.y), len(partition.u)
    states = n + p + order
    first_y = states + z + order
    first_u = states + d + order
    shape = first_y + q + p, first_u + m

    rows = {0: slice(n), states: n + np.array(partition.z)}
    columns = {0: slice(n), states: n + np.array(partition.d), first_u: n + np.array(partition.u)}
    added = [
        (n, 0, constant(integrated)),
        (n, n, constant(sampled * np.eye(p))),
        (n + p, states + d, constant(np.eye(order))),
        (states + z, n + p, constant(np.eye(order))),
        (first_y + q, n, constant(np.eye(p))),
    ]
    if partition.reads_states:
        added.append((first_y, 0, constant(np.eye(n)[list(partition.y)])))
    else:
        rows[first_y] = n + np.array(partition.y)
    given = _spread(form, shape, rows, columns, (first_u, sign))
    if partition.d_enters_with_u and not partition.z_is_y:
        # A disturbance at the controls is no part of the effort that z may count.
        given = given.without(slice(states, states + z), slice(states, states + d))
    return placed(shape, [(0, 0, given), *added]).reduced()


def _integrated(C: Any, sys: ct.StateSpace) -> Array:
    """What is to be integrated; nothing if `lqr_plant` has added those integrators already."""
    n = sys.nstates
    if C is None:
        return np.zeros((0, n))
    given = as_matrix(C, "integral_action")
    if sum(given.shape) == n and np.array_equal(sys.A[given.shape[1] :, : given.shape[1]], given):
        return np.zeros((0, n))
    return as_integrated(C, n)


def _spread(form: Form, shape: Any, rows: dict, columns: dict, signed: tuple[int, int]) -> Form:
    """Some rows and columns of a form, each set at its place in a zero matrix of this shape.

    `rows` and `columns` map where a run starts to the form's indices that fill it. `signed` is
    ``(column, sign)``: from that column on, the entries are multiplied by the sign.
    """
    (into, taken), (onto, chosen) = (
        _places(*pair) for pair in zip((rows, columns), form.shape, strict=True)
    )
    left, right = np.zeros((shape[0], len(taken))), np.zeros((len(chosen), shape[1]))
    left[into, range(len(taken))] = 1
    right[range(len(chosen)), onto] = np.where(onto < signed[0], 1, signed[1])
    return form.part(taken, chosen).between(left, right)


def _places(parts: dict, size: int) -> tuple[Array, Array]:
    """The indices in the result, and those in the form, for one axis of `_spread`."""
    taken = [np.arange(size)[index] for index in parts.values()]
    into = [start + np.arange(len(part)) for start, part in zip(parts, taken, strict=True)]
    return np.concatenate(into), np.concatenate(taken)


def _widened(block: Block, sign: int, states: int, controls: int) -> Block:
    """A block with zeros for the added states and controls, and the user's sign in EB."""
    D, EA = np.pad(block.D, [(0, states), (0, 0)]), np.pad(block.EA, [(0, 0), (0, states)])
    return replace(block, D=D, EA=EA, EB=np.pad(sign * block.EB, [(0, 0), (controls, 0)]))
