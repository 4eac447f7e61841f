"""Forms of a loop that only a search needs. None of them serves for a proof."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.coordinates import (
    in_basis,
)
from ..._numerics.systems.time_domain import shifted

if TYPE_CHECKING:
    from ..scaled_loop import Loop


def for_search(loop: Loop) -> Loop:
    """The loop in the coordinates that suit its reference."""
    directions = loop.hidden_modes.V if loop.hidden_modes else None
    basis = loop.reference.conditioned.basis
    if basis is None and directions is None:
        return loop
    if basis is None:
        return replace(loop, hidden_modes=None, hidden_directions=directions)
    around = in_basis(loop.enclosures.closely(loop.K_ref), basis).mid
    return replace(
        loop,
        plant=with_gain(around, -loop.K_ref),
        balance=np.ones(len(basis)),
        balls=None,
        hidden_modes=None,
        hidden_directions=None if directions is None else np.linalg.solve(basis, directions),
        reference_A=around.A,
    )


def observed(loop: Loop, Bd: Array, Cz: Array, Dzu: Array) -> Loop:
    """The loop with more disturbances and compared outputs, before the present ones."""
    A, B, C, D = loop.plant
    D = np.pad(D, [(len(Cz), 0), (Bd.shape[1], 0)])
    D[: len(Cz), D.shape[1] - Dzu.shape[1] :] = Dzu
    plant = Matrices(A, np.hstack([Bd, B]), np.vstack([Cz, C]), D)
    return replace(loop, plant=plant, balls=None)


def with_poles_shifted(loop: Loop, shift: float) -> Loop:
    """The loop with its poles moved left, and with neither d nor z."""
    plant = loop.plant.part(slice(loop.ports.z.stop, None), slice(loop.ports.d.stop, None))
    return replace(loop, plant=shifted(plant, shift, loop.step), balls=None, reference_A=None)
