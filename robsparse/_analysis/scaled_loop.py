"""A plant in balanced units, and the systems that a gain makes of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._models.plant import Plant
from .._models.scaled_system import Channels, System, coupling_sizes, in_units, scale_blocks
from .._numerics.arrays import Array
from .._numerics.balls import Ball, exact, rounded
from .._numerics.coordinates import better_basis, in_basis
from .._numerics.equations import schur
from .._numerics.scaling import (
    Units,
    balance,
    choose_units,
    norm,
    power_of_two,
    size_of,
    typical_rate,
)
from .._numerics.state_space import Matrices, assembled, with_gain
from .nominal import h2, hinf, least_h2_norm, least_hinf_norm


class Ports(NamedTuple):
    """Where each signal lies among a plant's inputs, or among its outputs."""

    d: slice
    w: slice
    u: slice
    z: slice
    v: slice
    y: slice


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant from ``[d; w; u]`` to ``[z; v; y]``, in `units`. Gains keep the user's units."""

    plant: Matrices
    K_ref: Array
    channels: Channels
    units: Units
    balance: Array  # the state scales that rounding to powers of two left over

    @cached_property
    def ports(self) -> Ports:
        (m, q), (outputs, inputs) = self.K_ref.shape, self.plant.D.shape
        d = inputs - m - len(self.channels.of_column)
        z = outputs - q - len(self.channels.of_row)
        d_w_u = slice(d), slice(d, inputs - m), slice(inputs - m, None)
        return Ports(*d_w_u, slice(z), slice(z, outputs - q), slice(outputs - q, None))

    # The blocks of `plant`, by their names in the equations.
    A = property(lambda self: self.plant.A)
    Bd = property(lambda self: self.plant.B[:, self.ports.d])
    D = property(lambda self: self.plant.B[:, self.ports.w])
    Bu = property(lambda self: self.plant.B[:, self.ports.u])
    Cz = property(lambda self: self.plant.C[self.ports.z])
    EA = property(lambda self: self.plant.C[self.ports.v])
    Cy = property(lambda self: self.plant.C[self.ports.y])
    Dzu = property(lambda self: self.plant.D[self.ports.z, self.ports.u])
    EB = property(lambda self: self.plant.D[self.ports.v, self.ports.u])

    def closed(self, K: Array) -> System:
        """The uncertain closed loop."""
        kept = slice(self.ports.y.start), slice(self.ports.u.start)
        matrices = with_gain(self.plant, K).part(*kept)
        enclose, suggest = lambda: self._enclosed(K).part(*kept), cache(lambda: self._basis(K))
        return System(matrices, self.channels, enclose, suggest=suggest)

    def _basis(self, K: Array) -> Array | None:
        """Better coordinates for a stable loop, if it needs them between any of its ports."""
        loop = self._enclosed(K)
        rows, columns = ([1 / size_of(part) for part in M] for M in (loop.C.mid, loop.B.mid.T))
        return better_basis(loop.weighted(np.array(rows), np.array(columns)), schur(loop.A.mid))

    @cached_property
    def _reference_basis(self) -> Array | None:
        return self.reference.conditioned.basis

    def _enclosed(self, K: Array) -> Matrices:
        # Only the blocks' radii have been multiplied in; all other scaling is exact.
        (A, B, C, D), ports = self.plant, self.ports
        rows, columns = np.zeros((len(D), 1)), np.zeros(D.shape[1])
        rows[ports.v] = columns[ports.w] = 2
        balls = rounded(A, 0), rounded(B, columns), rounded(C, rows), rounded(D, rows + columns)
        return with_gain(Matrices(*balls), exact(K))

    @cached_property
    def reference(self) -> System:
        return self.closed(self.K_ref).nominal()

    @cached_property
    def reference_h2(self) -> float:
        return h2(self.reference)

    @cached_property
    def reference_hinf(self) -> float:
        return hinf(self.reference)

    @cached_property
    def proved_reference(self) -> tuple[float, float]:
        """Lower bounds on the reference's two norms: what a relative bound may divide by."""
        return least_h2_norm(self.reference), least_hinf_norm(self.reference)

    def deviation(self, K: Array) -> tuple[System, Units]:
        """``S - S_ref`` with the state ``[x - x_ref; x]``, and its units.

        It is the reference loop's response to w and to ``(K - K_ref) y``. In the paper's state
        ``[x; x_ref]`` a small deviation is a difference of large numbers.
        """
        _, w, u, z, v, y = self.ports
        loop, reference = self._enclosed(K), self._enclosed(self.K_ref)
        loop, n = loop.part(slice(None), slice(u.start)), len(self.A)
        # [w; (K - K_ref) y], and then its effect on the error and on z, from [x; d; w].
        picks_w = np.eye(n + u.start)[n + w.start :]
        change = exact(K) - self.K_ref
        causes = assembled([[picks_w], [change @ assembled([[loop.C[y], loop.D[y]]])]])
        effect = assembled([[reference.B[:, w.start :]], [reference.D[z, w.start :]]]) @ causes
        small = self._error_unit(effect, loop)
        effect = Ball(effect.mid / small, effect.rad / small)
        matrices = Matrices(
            assembled([[reference.A, effect[:n, :n]], [np.zeros((n, n)), loop.A]]),
            assembled([[effect[:n, n:]], [loop.B]]),
            assembled([[reference.C[z], effect[n:, :n]], [0 * loop.C.mid[v], loop.C[v]]]),
            assembled([[effect[n:, n:]], [loop.D[v]]]),
        )
        x = self.units.x
        units = replace(self.units, x=np.concatenate([small * x, x]), share=small)

        @cache
        def suggest() -> Array | None:
            bases = self._reference_basis, self._basis(K)
            if bases[0] is None and bases[1] is None:
                return None
            return block_diag(*(np.eye(n) if basis is None else basis for basis in bases))

        return replace(System.of(matrices, self.channels), suggest=suggest), units

    def _error_unit(self, effect: Ball, loop: Matrices) -> float:
        """About the size of ``x - x_ref``. A change may cancel to its own round-off."""
        known, v = len(self.A) + self.ports.w.start, self.ports.v
        reading = norm(loop.C.size[v]) + norm(loop.D.size[v, self.ports.d])
        push = norm(effect.mid[:, :known]) + 1e8 * norm(effect.rad[:, :known])
        return power_of_two(min(push + norm(effect.size[:, known:]) * reading, 1.0))

    def observed(self, Bd: Array, Cz: Array, Dzu: Array) -> Loop:
        """The loop with more disturbances and compared outputs, before the present ones."""
        A, B, C, D = self.plant
        D = np.pad(D, [(len(Cz), 0), (Bd.shape[1], 0)])
        D[: len(Cz), D.shape[1] - Dzu.shape[1] :] = Dzu
        return replace(self, plant=Matrices(A, np.hstack([Bd, B]), np.vstack([Cz, C]), D))

    def shifted(self, shift: float) -> Loop:
        """The loop with its poles moved left, and with neither d nor z."""
        A, B, C, D = self.plant.part(slice(self.ports.z.stop, None), slice(self.ports.d.stop, None))
        return replace(self, plant=Matrices(A - shift * np.eye(len(A)), B, C, D))

    def for_search(self) -> Loop:
        """The loop in the coordinates that suit its reference. It serves for no proof."""
        if (basis := self._reference_basis) is None:
            return self
        opened = with_gain(in_basis(self._enclosed(self.K_ref), basis).mid, -self.K_ref)
        return replace(self, plant=opened, balance=np.ones(len(basis)))


def scaled_loop(plant: Plant) -> Loop:
    """Balance a plant around its reference loop."""
    A_ref, C_ref = plant.closed(plant.K_ref)
    KC = abs(plant.K_ref) @ abs(plant.Cy)
    sizes = coupling_sizes(plant.A, plant.blocks, KC) + abs(plant.Bu) @ KC
    rate = typical_rate(A_ref)
    scales = balance(sizes / rate, plant.Bd, C_ref)
    units = choose_units(rate, scales, plant.Bd, C_ref)
    D, EA, EB, channels = scale_blocks(plant.blocks, units, KC)
    d, z = plant.Bd.shape[1], len(plant.Cz)
    direct = np.pad(plant.Dzu, [(0, len(plant.Cy)), (d, 0)])
    given = Matrices(
        plant.A, np.hstack([plant.Bd, plant.Bu]), np.vstack([plant.Cz, plant.Cy]), direct
    )
    A, B, C, direct = in_units(given, units, d, z)
    direct = np.insert(direct, [z] * len(EB), np.pad(EB, [(0, 0), (d, 0)]), axis=0)
    matrices = Matrices(
        A,
        np.hstack([B[:, :d], D, B[:, d:]]),
        np.vstack([C[:z], EA, C[z:]]),
        np.insert(direct, [d] * D.shape[1], 0, axis=1),
    )
    return Loop(matrices, plant.K_ref, channels, units, scales / units.x)
