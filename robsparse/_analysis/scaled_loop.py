"""A plant in balanced units, and the systems that a gain makes of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._models.plant import Plant
from .._models.scaled_system import Channels, System, coupling_sizes, scale_blocks
from .._numerics.arrays import Array
from .._numerics.scaling import Units, balance, choose_units, power_of_two, typical_rate
from .lemma_bounds import h2, hinf


@dataclass(frozen=True, eq=False)
class Loop:
    """The matrices of `Plant` in `units`. Gains keep the user's units."""

    A: Array
    Bd: Array
    Bu: Array
    Cz: Array
    Dzu: Array
    Cy: Array
    D: Array
    EA: Array
    EB: Array
    K_ref: Array
    channels: Channels
    units: Units
    balance: Array  # the state scales that rounding to powers of two left over

    def closed(self, K: Array) -> System:
        """The uncertain closed loop."""
        KC = K @ self.Cy
        sizes = abs(self.A) + abs(self.Bu) @ (abs(K) @ abs(self.Cy))
        A, C, E = self.A + self.Bu @ KC, self.Cz + self.Dzu @ KC, self.EA + self.EB @ KC
        return System(A, self.Bd, C, self.D, E, self.channels, sizes)

    @cached_property
    def reference(self) -> System:
        return self.closed(self.K_ref).nominal()

    @cached_property
    def reference_h2(self) -> float:
        return h2(self.reference)

    @cached_property
    def reference_hinf(self) -> float:
        return hinf(self.reference)

    def deviation(self, K: Array) -> tuple[System, Units]:
        """``S - S_ref`` with the state ``[x - x_ref; x]``, and its units.

        In the paper's state ``[x; x_ref]`` a small deviation is a difference of large numbers.
        """
        loop, reference, change = self.closed(K), self.reference, K - self.K_ref
        drive, direct = self.Bu @ (change @ self.Cy), self.Dzu @ (change @ self.Cy)
        # The error x - x_ref gets a unit of its own size.
        push = np.linalg.norm(drive) + np.linalg.norm(direct)
        push += np.linalg.norm(loop.D) * np.linalg.norm(loop.E)
        drive_sizes = abs(self.Bu) @ (abs(change) @ abs(self.Cy))
        push += 1e-6 * np.linalg.norm(drive_sizes)  # a change may cancel to its own round-off
        small = power_of_two(min(float(push), 1.0))
        zero = np.zeros_like(self.A)
        system = System(
            np.block([[reference.A, drive / small], [zero, loop.A]]),
            np.vstack([0 * self.Bd, self.Bd]),
            np.hstack([reference.C, direct / small]),
            np.vstack([self.D / small, self.D]),
            np.hstack([0 * loop.E, loop.E]),
            self.channels,
            np.block([[reference.sizes, drive_sizes / small], [zero, loop.sizes]]),
        )
        x = self.units.x
        return system, replace(self.units, x=np.concatenate([small * x, x]), z=small * self.units.z)


def scaled_loop(plant: Plant) -> Loop:
    """Balance a plant around its reference loop."""
    A_ref, C_ref = plant.closed(plant.K_ref)
    KC = abs(plant.K_ref) @ abs(plant.Cy)
    sizes = coupling_sizes(plant.A, plant.blocks, KC) + abs(plant.Bu) @ KC
    rate = typical_rate(A_ref)
    scales = balance(sizes / rate, plant.Bd, C_ref)
    units = choose_units(rate, scales, plant.Bd, C_ref)
    D, EA, EB, channels = scale_blocks(plant.blocks, units, KC)
    x, per_row = units.x, 1 / units.x[:, None] / units.rate
    return Loop(
        plant.A * x * per_row,
        plant.Bd * per_row / units.d,
        plant.Bu * per_row,
        plant.Cz * x / units.z,
        plant.Dzu / units.z,
        plant.Cy * x,
        D,
        EA,
        EB,
        plant.K_ref,
        channels,
        units,
        scales / x,
    )
