"""Which inputs and outputs of a system are d, u, z and y."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._numerics.support.arrays import Array, one_of
from ..words import counted
from .signals import Signals, find_signals, labels

# How far from the identity outputs may be, and still be taken for the states without asking.
# `control.linearize` errs by 1e-10 times the operating point, and on the diagonal above all.
# The loop is closed on the outputs as they are, so no bound depends on these two.
_GAIN_NOISE = 1e-5
_CROSSTALK_NOISE = 1e-7


@dataclass(frozen=True)
class Partition:
    """Positions among a system's inputs (d, u) and outputs (z, y).

    u and y are in the order of the gain's rows and columns. If every input is a control, d is
    every input too; if every output is measured, so is z. With `reads_states`, y counts states.
    """

    d: tuple[int, ...]
    u: tuple[int, ...]
    z: tuple[int, ...]
    y: tuple[int, ...]
    reads_states: bool

    @property
    def d_enters_with_u(self) -> bool:
        return set(self.d) == set(self.u)

    @property
    def z_is_y(self) -> bool:
        return not self.reads_states and set(self.z) == set(self.y)

    def signals(self, sys: ct.StateSpace) -> Signals:
        x, inputs, outputs = (labels(sys, kind) for kind in ("state", "input", "output"))
        sources = inputs, inputs, outputs, x if self.reads_states else outputs
        groups = zip(sources, (self.d, self.u, self.z, self.y), strict=True)
        return Signals(tuple(x), *(tuple(names[i] for i in group) for names, group in groups))


def make_partition(
    sys: ct.StateSpace, K_ref: Array, feedback: Any, controls: Any, measurements: Any
) -> Partition:
    """Split a checked system as the arguments say, and otherwise by the gain's shape."""
    one_of(feedback, "feedback", (None, "state", "output"))
    n, inputs, outputs = sys.nstates, sys.ninputs, sys.noutputs
    reads_states = feedback == "state"
    u = y = None
    if controls is not None:
        u = find_signals(sys, "input", controls, "controls")
    if measurements is not None:
        y = find_signals(sys, "state" if reads_states else "output", measurements, "measurements")

    m, q = shape = _gain_shape(sys, K_ref, u, y)
    for name, chosen, size, per in (("controls", u, m, "row"), ("measurements", y, q, "column")):
        if chosen is not None and len(chosen) != size:
            raise ValueError(
                f"{name} lists {len(chosen)}, but K_ref has shape {shape}; "
                f"list one signal for each {per} of K_ref"
            )
    if m > inputs or (y is None and q > outputs and q != n):
        raise ValueError(
            f"K_ref has shape {shape}, but sys has {counted(inputs, 'inputs')}, "
            f"{counted(outputs, 'outputs')} and {counted(n, 'states')}; give K_ref one row per "
            "control and one column per measurement or state"
        )
    if u is None:
        u = tuple(range(inputs - m, inputs))
    if y is None:
        reads_states = not _feeds_back_outputs(sys.C, q, feedback)
        y = tuple(range(n) if reads_states else range(outputs - q, outputs))
    z = _others(outputs, () if reads_states else y)
    return Partition(_others(inputs, u), u, z, y, reads_states)


def _others(count: int, chosen: tuple[int, ...]) -> tuple[int, ...]:
    """The positions that are not chosen; all of them if none is left."""
    return tuple(sorted(set(range(count)) - set(chosen)) or range(count))


def _gain_shape(
    sys: ct.StateSpace, K_ref: Array, u: tuple[int, ...] | None, y: tuple[int, ...] | None
) -> tuple[int, ...]:
    """The gain's shape. A vector is a row, unless only a column fits."""
    if K_ref.ndim == 2:
        return K_ref.shape
    size = K_ref.size
    if u is not None:
        row = len(u) == 1
    elif y is not None:
        row = len(y) > 1
    else:
        row = size <= sys.noutputs or size == sys.nstates or size > sys.ninputs
    return (1, size) if row else (size, 1)


def shows_states(C: Array) -> bool:
    """Whether these outputs are the states, but for the noise of a numerical linearisation."""
    identity = np.eye(C.shape[1])
    noise = np.where(identity, _GAIN_NOISE, _CROSSTALK_NOISE)
    return C.shape == identity.shape and bool((abs(C - identity) <= noise).all())


def _feeds_back_outputs(C: Array, q: int, feedback: str | None) -> bool:
    """Whether y is the last q outputs, rather than a state that the outputs do not show."""
    outputs, n = C.shape
    if feedback == "state" and q != n:
        raise ValueError(
            f'feedback="state" needs {counted(n, "columns")} in K_ref, one per state, not {q}'
        )
    if feedback == "output" and q > outputs:
        raise ValueError(
            f'feedback="output" needs {counted(q, "outputs")}, one per column of K_ref, but sys '
            f'has {outputs}; use feedback="state"'
        )
    if q > outputs:
        return False
    if feedback == "state":
        return np.array_equal(C[-n:], np.eye(n))
    if q != n or feedback == "output" or shows_states(C[-n:]):
        return True
    raise ValueError(
        f"K_ref has {counted(n, 'columns')}, which could mean the states or the last "
        f"{counted(n, 'outputs')}; "
        'pass feedback="state" or feedback="output"'
    )
