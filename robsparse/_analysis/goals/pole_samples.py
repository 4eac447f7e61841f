"""A sampled loop under each mix of whole delays, as loops without a delay.

The cells let a delay grow through fractions of a sample. No link is late by those, and off the
unit circle they can put a root well beyond the true poles. So a few mixes are proved one by one.
"""

from __future__ import annotations

from itertools import product
from math import prod

import numpy as np
from scipy.linalg import block_diag

from ..._models.scaled.kinds import DELAY
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array

_MOST_MIXES = 64  # a stored witness has an entry for each mix, and so depends on this


def mixes(system: System) -> list[Array]:
    """Each link's delay in samples, in every mix; none if there are many, or no sampled delays."""
    if not (system.step and len(system.channels.delays)):
        return []
    counts = [int(np.ceil(longest / system.step)) + 1 for longest in system.channels.delays]
    if prod(counts) > _MOST_MIXES:
        return []
    return [np.array(mix) for mix in product(*map(range, counts))]


def whole_delays(system: System) -> list[System]:
    """Loops that between them have every admissible loop's poles, and more only at z = 0."""
    channels = system.channels
    ports = np.bincount(channels.of_row, minlength=channels.count)[channels.are(DELAY)]
    return [_with_registers(system, np.repeat(mix, ports)) for mix in mixes(system)] or [system]


def _with_registers(system: System, samples: Array) -> System:
    """With each of the last ports closed by a shift register of so many samples.

    A register takes v and gives the late v, and then w is the late v less v.
    """
    k, total = len(samples), int(samples.sum())
    shift = block_diag(*(np.eye(count, k=-1) for count in samples))
    into = block_diag(*(np.eye(count, 1) for count in samples))
    out_of = block_diag(*(np.eye(1, count, count - 1) for count in samples))
    # The step is a power of two, so these are exact. A port that is on time passes v straight on.
    registers = (shift - np.eye(total)) / system.step, into / system.step, out_of
    parts = zip(system.balls, (*registers, np.diag(1.0 * (samples == 0))), strict=True)
    both = Matrices(*(_diagonal(own, added) for own, added in parts))
    wiring = np.kron([[-1.0, 1.0], [1.0, 0.0]], np.eye(k))
    closed = with_gain(both, wiring).part(slice(-2 * k), slice(-2 * k))
    return System.of(closed, system.channels.only(~system.channels.are(DELAY)), system.step)


def _diagonal(first: balls.Ball, second: Array) -> balls.Ball:
    return balls.Ball(block_diag(first.mid, second), block_diag(first.rad, 0 * second))
