"""A plant in balanced units, and the systems that a gain makes of it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from .._models.controllers.links import link_name
from .._models.plants.hidden_modes import HiddenMarginalModes
from .._models.plants.plant import Plant
from .._models.scaled.balancing import balanced
from .._models.scaled.channels import Channels
from .._models.scaled.kinds import Delay
from .._models.scaled.scaled_system import Enclosure, System
from .._numerics.matrices.scaling import Units, power_of_two, size_of
from .._numerics.matrices.state_space import Matrices, assembled, side_by_side, with_gain
from .._numerics.support.arrays import Array
from .._numerics.support.lazy import cached_property, once
from .._numerics.systems.coordinates import (
    better_basis,
    modal_basis,
)
from .._numerics.systems.equations import Schur, schur
from .._numerics.systems.time_domain import tustin
from .lemmas.witness import in_user_units
from .loops.deviation import deviation_system
from .loops.enclosures import LoopBalls
from .norms.nominal import h2, least_h2_norm, least_hinf_norm, summit


class Ports(NamedTuple):
    """Where each signal lies among a plant's inputs, or among its outputs."""

    d: slice
    w: slice
    u: slice
    z: slice
    v: slice
    y: slice

    @property
    def z_and_d(self) -> tuple[int, int]:
        """How many of each there are."""
        return self.z.stop, self.d.stop


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant from ``[d; w; u]`` to ``[z; v; y]``, in `units`. Gains keep the user's units."""

    plant: Matrices
    K_ref: Array
    channels: Channels
    units: Units
    balance: Array  # the state scales that rounding to powers of two left over
    step: float
    source: Plant
    balls: Matrices | None = None  # the plant, if it has more error than its scaling leaves
    hidden_modes: HiddenMarginalModes | None = None  # `plant` has their poles moved inside
    hidden_directions: Array | None = None  # in the search, only their directions are left
    reference_A: Array | None = None  # in the search, if closing the loop again would lose it
    precise_balls: Matrices | None = None  # `balls` with more digits, if those are known

    def __getstate__(self) -> dict[str, object]:
        """For a worker in another process. Cached systems hold closures, which do not pickle."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def ports(self) -> Ports:
        (m, q), (outputs, inputs) = self.K_ref.shape, self.plant.D.shape
        d = inputs - m - len(self.channels.of_column)
        z = outputs - q - len(self.channels.of_row)
        d_w_u = slice(d), slice(d, inputs - m), slice(inputs - m, None)
        return Ports(*d_w_u, slice(z), slice(z, outputs - q), slice(outputs - q, None))

    A = property(lambda self: self.plant.A)
    Bu = property(lambda self: self.plant.B[:, self.ports.u])
    Cy = property(lambda self: self.plant.C[self.ports.y])

    def closed(self, K: Array) -> System:
        """The uncertain closed loop."""
        kept = slice(self.ports.y.start), slice(self.ports.u.start)
        if self.reference_A is None:
            matrices = with_gain(self.plant_for(K), K).part(*kept)
        else:
            matrices = with_gain(self.around_reference, K - self.K_ref).part(*kept)
        # The loop may keep this system, so nothing below refers to the loop.
        enclosures, step, main = self.enclosures, self.step, self.ports.z_and_d
        enclose = once(lambda: enclosures.closed(K))
        closely = once(lambda: enclosures.closely(K))
        factor = once(lambda: schur(matrices.A, step))

        @once
        def modal() -> Array | None:
            return modal_basis(enclose().mid, closely, factor(), step, main)

        @once
        def better() -> Array | None:
            return better_basis(tustin(enclose(), step), Schur(factor().T, factor().U), main)

        def suggest(by_scales: bool) -> Array | None:
            """Better coordinates for a stable loop, if it needs them between any of its ports."""
            return modal() if by_scales else better()

        balls = Enclosure(once(lambda: enclose().part(*kept)), lambda: closely().part(*kept))
        return System(matrices, self.channels, balls, self.step, suggest=suggest, factor=factor)

    def plant_for(self, K: Array) -> Matrices:
        """A gain that does not keep the marginal modes hidden meets their true poles."""
        if self.hidden_modes is None or K is self.K_ref or self.hidden_modes.are_kept_by(K):
            return self.plant
        return self.plant._replace(A=self.A + self.hidden_modes.V @ self.hidden_modes.W)

    @cached_property
    def enclosures(self) -> LoopBalls:
        return LoopBalls(self)

    @property
    def plant_entries(self) -> Matrices:
        """Which of the plant's entries may be other than zero."""
        return self.enclosures.plant.map(lambda M: M.size > 0)

    def with_delays(self, K: Array) -> Loop:
        """The loop with a block for each of this gain's links that may be late.

        A link's part of K is inside its block, so the result serves for that gain alone.
        """
        links = self.source.links
        routes = [] if links is None else links.late_entries(K)
        if links is None or not routes:
            return self
        if self.hidden_modes and np.any(routes, axis=0)[:, self.hidden_modes.y.any(axis=1)].any():
            raise ValueError(
                "a late link reads a marginal mode that z cannot see, such as a grid's common "
                'angle; take that mode out of the model, as angles="relative" does'
            )
        delays, entering, reading = [], [], []
        for entries in routes:
            longest = float(links.delay[entries].max() * self.units.rate)
            delays.append(Delay(link_name(entries, self.source.signals), longest, entries))
            rows, columns, part = entries.any(axis=1), entries.any(axis=0), K * entries
            if rows.sum() <= columns.sum():
                into, out = np.eye(len(K))[:, rows], part[rows]
            else:
                into, out = part[:, columns], np.eye(K.shape[1])[columns]
            unit = power_of_two(np.sqrt(size_of(out @ self.Cy) / size_of(self.Bu @ into)))
            entering.append(into * unit)
            reading.append(out / unit)
        into, out = np.hstack(entering), np.vstack(reading)
        u, y = self.ports.u, self.ports.y
        A, B, C, D = self.enclosures.plant
        B, D = (side_by_side(M[:, : u.start], M[:, u] @ into, M[:, u]) for M in (B, D))
        C, D = (assembled([[M[: y.start]], [out @ M[y]], [M[y]]]) for M in (C, D))
        channels = self.channels.with_delays(delays, [len(part) for part in reading])
        balls = Matrices(A, B, C, D)
        return replace(self, plant=balls.mid, channels=channels, balls=balls, precise_balls=None)

    @cached_property
    def around_reference(self) -> Matrices:
        """The plant with the reference loop closed, on which a gain acts by its difference."""
        around = with_gain(self.plant, self.K_ref)
        if self.reference_A is not None:  # the states of a delay line may follow the loop's own
            own = slice(len(self.reference_A))
            around.A[own, own] = self.reference_A
        return around

    @cached_property
    def reference(self) -> System:
        return self.closed(self.K_ref).nominal()

    @cached_property
    def reference_h2(self) -> float:
        return h2(self.reference)

    @cached_property
    def _reference_summit(self) -> tuple[float, float]:
        return summit(self.reference)

    @property
    def reference_hinf(self) -> float:
        return self._reference_summit[0]

    @cached_property
    def proved_reference(self) -> tuple[float, float]:
        """Lower bounds on the reference's two norms: what a relative bound may divide by."""
        omega = self._reference_summit[1]
        return least_h2_norm(self.reference), least_hinf_norm(self.reference, omega)

    @cached_property
    def lacks_h2(self) -> bool:
        """Whether the reference's H2 norm is infinite, for some values of the parameters."""
        return self.closed(self.K_ref).lacks_h2()

    def relative(self, norm: str, value: float, units: Units, *, proved: bool = False) -> float:
        """A scaled deviation as a fraction of the reference's norm, which may be zero."""
        if value == np.inf or (norm == "h2" and self.lacks_h2):
            return np.inf
        if proved:
            reference = self.proved_reference[norm == "hinf"]
        else:
            reference = self.reference_hinf if norm == "hinf" else self.reference_h2
        value = in_user_units(value, units.share)
        if not reference:
            return np.inf if value else 0.0
        return float(value / reference)

    deviation = deviation_system


def scaled_loop(plant: Plant) -> Loop:
    """Balance a plant around its reference loop."""
    found = balanced(plant.steady, plant.K_ref, plant.blocks, plant.form, plant.sampled)
    hidden_modes = plant.hidden_modes
    if hidden_modes:
        x, rate = found.units.x, found.units.rate
        hidden_modes = hidden_modes._replace(
            V=hidden_modes.V / x[:, None], W=hidden_modes.W * x / rate
        )
    loop = Loop(found.plant, plant.K_ref, *found[1:5], plant, found.balls, hidden_modes)
    return replace(loop, precise_balls=found.closely)
