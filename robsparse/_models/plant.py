"""The one place where user input becomes a checked, partitioned plant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import control as ct

from .._numerics.arrays import Array, as_array, as_gain
from .._numerics.scaling import abscissa, is_stable
from .._numerics.tables import some
from .fixed_modes import why_unstabilisable
from .partition import Partition, make_partition, shows_states
from .signals import Signals
from .uncertainty import Block, as_blocks

# A design takes about 3 kB times the square of this, and a time that grows with its cube.
MAX_STATES = 1500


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
    partition: Partition  # where d, u, z and y are in the user's system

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


def make_plant(
    sys: Any,
    K_ref: Any,
    unc: Any,
    sign: Any,
    feedback: Any,
    controls: Any = None,
    measurements: Any = None,
) -> Plant:
    """Check and partition what the user passed."""
    A, B, C, D = as_matrices(sys)
    n = len(A)
    if n > MAX_STATES:
        raise ValueError(f"sys has {n} states, over the limit of {MAX_STATES}; reduce the model")
    signs = as_array(sign, "sign")
    if signs.size != 1 or signs.item() not in (-1, 1):
        raise ValueError(f"sign is {sign!r}; pass -1 for u = -K y, or +1 for u = K y")
    sign = int(signs.item())

    K_ref = as_gain(K_ref, "K_ref")
    partition = make_partition(sys, K_ref, feedback, controls, measurements)
    d, u, z = list(partition.d), list(partition.u), list(partition.z)
    K_ref, (Cy, Dy) = K_ref.reshape(len(u), -1), partition.measured(C, D)
    apart = [] if partition.d_enters_with_u else d
    for block, path, entries in (
        ("Dyu", "controls to the measurements", Dy[:, u]),
        ("Dyd", "disturbances to the measurements", Dy[:, apart]),
        ("Dzd", "disturbances to the compared outputs", D[z][:, apart]),
    ):
        if entries.any():
            raise ValueError(
                f"sys.D has feedthrough {block}, from the {path}, and only Dzu is supported; "
                "set that block to zero, or pass the signal through a fast first-order filter"
            )

    signals = partition.signals(sys)
    chosen = None if controls is None else signals
    blocks = tuple(replace(b, EB=sign * b.EB) for b in as_blocks(unc, n, len(u), chosen))
    Bd, Bu, Dzu = B.take(d, axis=1), sign * B.take(u, axis=1), sign * D[z].take(u, axis=1)
    plant = Plant(A, Bd, Bu, C[z], Dzu, Cy, K_ref, blocks, sign, signals, partition)
    _require_stabilising(plant)
    return plant


def _require_stabilising(plant: Plant) -> None:
    A_ref = plant.closed(plant.K_ref)[0]
    if is_stable(A_ref):
        return
    if is_stable(plant.closed(-plant.K_ref)[0]):
        raise ValueError(
            f"K_ref does not stabilise sys with sign={plant.sign:+d}, but its negative does; "
            f"pass sign={-plant.sign:+d} (the law is u = sign * K y)"
        )
    if reason := why_unstabilisable(plant.A, plant.Bu, plant.Cy, plant.signals.x):
        raise ValueError(f"K_ref does not stabilise sys, and no gain can: {reason}")
    source = ", such as one from control.lqr" if shows_states(plant.Cy) else ""
    raise ValueError(
        "K_ref does not stabilise sys: a closed-loop pole has real part "
        f"{abscissa(A_ref):.3g}, not clearly below zero; pass a stabilising gain "
        f"from {some(plant.signals.y, 3)} to {some(plant.signals.u, 3)}{source}"
    )
