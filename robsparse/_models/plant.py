"""The one place where user input becomes a checked, partitioned plant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .._numerics.arrays import Array, as_array, as_gain, one_of
from .._numerics.scaling import abscissa, is_stable
from .uncertainty import Block, as_blocks

# A design takes about 3 kB times the square of this, and a time that grows with its cube.
MAX_STATES = 1500


@dataclass(frozen=True)
class Signals:
    """The names of the states and of the four groups of signals."""

    x: tuple[str, ...]
    d: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant and its reference gain, in the user's units.

    ::

        dx/dt = (A + dA) x + Bd d + (Bu + dB) u        z = Cz x + Dzu u
            u = K y                                    y = Cy x

    The user's sign is folded into Bu, Dzu and EB, so every gain, mask and bound means the same
    here as it does to the user.
    """

    A: Array
    Bd: Array
    Bu: Array
    Cz: Array
    Dzu: Array
    Cy: Array
    K_ref: Array
    blocks: tuple[Block, ...]
    sign: int
    signals: Signals

    def gain(self, K: Any, name: str = "K") -> Array:
        """Check another gain for this plant."""
        K, shape = as_gain(K, name), self.K_ref.shape
        if K.shape != shape and not (K.ndim == 1 and 1 in shape and K.size == max(shape)):
            raise ValueError(f"{name} has shape {K.shape}; give it the shape of K_ref, {shape}")
        return K.reshape(shape)

    def closed(self, K: Array) -> tuple[Array, Array]:
        """The nominal closed loop's A and C."""
        KC = K @ self.Cy
        return self.A + self.Bu @ KC, self.Cz + self.Dzu @ KC


def as_matrices(sys: Any, name: str = "sys") -> tuple[Array, Array, Array, Array]:
    """Checked copies of a continuous-time system's A, B, C and D."""
    if isinstance(sys, ct.TransferFunction):
        raise TypeError(
            f"{name} is a transfer function, but the uncertainty and state feedback refer to "
            "particular states; pass a StateSpace in your own coordinates, or control.ss(sys)"
        )
    if not isinstance(sys, ct.StateSpace):
        raise TypeError(f"{name} is a {type(sys).__name__}; pass control.ss(A, B, C, D)")
    if sys.isdtime(strict=True):
        raise ValueError(f"{name} is discrete-time (dt={sys.dt}); pass a continuous-time model")
    if not (sys.nstates and sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks states, inputs or outputs; give it at least one of each")
    A, B, C, D = (as_array(getattr(sys, letter), f"{name}.{letter}") for letter in "ABCD")
    return A, B, C, D


def make_plant(sys: Any, K_ref: Any, unc: Any, sign: Any, feedback: Any) -> Plant:
    """Check and partition what the user passed."""
    A, B, C, D = as_matrices(sys)
    n, inputs, outputs = len(A), B.shape[1], len(C)
    if n > MAX_STATES:
        raise ValueError(f"sys has {n} states, over the limit of {MAX_STATES}; reduce the model")
    signs = as_array(sign, "sign")
    if signs.size != 1 or signs.item() not in (-1, 1):
        raise ValueError(f"sign is {sign!r}; pass -1 for u = -K y, or +1 for u = K y")
    sign = int(signs.item())
    one_of(feedback, "feedback", (None, "state", "output"))

    K_ref = as_gain(K_ref, "K_ref")
    if K_ref.ndim == 1:
        row_fits = K_ref.size <= outputs or K_ref.size == n
        K_ref = K_ref[None, :] if row_fits or K_ref.size > inputs else K_ref[:, None]
    m, q = K_ref.shape
    if m > inputs or (q > outputs and q != n):
        raise ValueError(
            f"K_ref has shape {K_ref.shape}, but sys has {inputs} inputs, {outputs} outputs and "
            f"{n} states; give K_ref one row per control and one column per measurement or state"
        )

    u = slice(inputs - m, inputs)
    d = slice(0, inputs - m) if inputs > m else u
    if _feeds_back_outputs(C, q, feedback):
        y = slice(outputs - q, outputs)
        z = slice(0, outputs - q) if outputs > q else y
        Cy, y_names = C[y], sys.output_labels[y]
    else:
        y, z = slice(0, 0), slice(0, outputs)
        Cy, y_names = np.eye(n), sys.state_labels
    for block, path, entries in (
        ("Dyu", "controls to the measurements", D[y, u]),
        ("Dyd", "disturbances to the measurements", D[y, : inputs - m]),
        ("Dzd", "disturbances to the compared outputs", D[z, : inputs - m]),
    ):
        if entries.any():
            raise ValueError(
                f"sys.D has feedthrough {block}, from the {path}, and only Dzu is supported; "
                "set that block to zero, or pass the signal through a fast first-order filter"
            )

    blocks = tuple(replace(block, EB=sign * block.EB) for block in as_blocks(unc, n, m))
    names = sys.state_labels, sys.input_labels[d], sys.input_labels[u], sys.output_labels[z]
    signals = Signals(*map(tuple, (*names, y_names)))
    plant = Plant(
        A, B[:, d], sign * B[:, u], C[z], sign * D[z, u], Cy, K_ref, blocks, sign, signals
    )
    _require_stabilising(plant)
    return plant


def _feeds_back_outputs(C: Array, q: int, feedback: str | None) -> bool:
    """Whether y is the last q outputs, rather than a state that the outputs do not show."""
    outputs, n = C.shape
    if feedback == "state" and q != n:
        raise ValueError(f'feedback="state" needs {n} columns in K_ref, one per state, not {q}')
    if feedback == "output" and q > outputs:
        raise ValueError(
            f'feedback="output" needs {q} outputs, one per column of K_ref, but sys has '
            f'{outputs}; use feedback="state"'
        )
    if q > outputs:
        return False
    if q != n or feedback == "output" or np.array_equal(C[-n:], np.eye(n)):
        return True
    if feedback is None:
        raise ValueError(
            f"K_ref has {n} columns, which could mean the states or the last {n} outputs; "
            'pass feedback="state" or feedback="output"'
        )
    return False


def _require_stabilising(plant: Plant) -> None:
    A_ref = plant.closed(plant.K_ref)[0]
    if is_stable(A_ref):
        return
    if is_stable(plant.closed(-plant.K_ref)[0]):
        raise ValueError(
            f"K_ref does not stabilise sys with sign={plant.sign:+d}, but its negative does; "
            f"pass sign={-plant.sign:+d} (the law is u = sign * K y)"
        )
    raise ValueError(
        "K_ref does not stabilise sys: a closed-loop pole has real part "
        f"{abscissa(A_ref):.3g}, not clearly below zero; "
        "pass a stabilising gain, such as one from control.lqr"
    )
