"""A plant in balanced units, and the systems that a gain makes of it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._models.controllers.links import link_name
from .._models.plants.hidden_modes import HiddenMarginalModes
from .._models.plants.plant import Plant
from .._models.scaled.balancing import balanced, enclosed
from .._models.scaled.channels import Channels
from .._models.scaled.kinds import Delay
from .._models.scaled.scaled_system import Enclosure, System
from .._numerics.matrices.balls import Ball, exact
from .._numerics.matrices.precise import precise
from .._numerics.matrices.scaling import EPS, Units, norm, power_of_two, size_of
from .._numerics.matrices.state_space import Matrices, assembled, side_by_side, with_gain
from .._numerics.support.arrays import Array
from .._numerics.support.lazy import cached_property, once
from .._numerics.systems.coordinates import (
    better_basis,
    in_basis,
    is_stiff,
    modal_basis,
    uncoupling_basis,
)
from .._numerics.systems.equations import Schur, coupled, schur
from .._numerics.systems.time_domain import shifted, tustin
from .lemmas.witness import in_user_units
from .norms.nominal import h2, least_h2_norm, least_hinf_norm, summit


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
    step: float
    source: Plant
    balls: Matrices | None = None  # the plant, if it has more error than its scaling leaves
    hidden_modes: HiddenMarginalModes | None = (
        None  # in these units; `plant` has their poles moved inside
    )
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
        enclose = once(lambda: self._enclosed_reference if K is self.K_ref else self._enclosed(K))
        factor = once(lambda: schur(matrices.A, self.step))

        closely = once(lambda: self._enclosed(K, closely=True))
        main = self.ports.z.stop, self.ports.d.stop

        @once
        def modal() -> Array | None:
            return modal_basis(enclose().mid, closely, factor(), self.step, main)

        @once
        def better() -> Array | None:
            return better_basis(tustin(enclose(), self.step), Schur(factor().T, factor().U), main)

        def suggest(by_scales: bool) -> Array | None:
            """Better coordinates for a stable loop, if it needs them between any of its ports."""
            return modal() if by_scales else better()

        balls = Enclosure(once(lambda: enclose().part(*kept)), lambda: closely().part(*kept))
        return System(matrices, self.channels, balls, self.step, suggest=suggest, factor=factor)

    def plant_for(self, K: Array) -> Matrices:
        """A gain that does not keep the drifts hidden meets their true poles."""
        if self.hidden_modes is None or K is self.K_ref or self.hidden_modes.are_kept_by(K):
            return self.plant
        return self.plant._replace(A=self.A + self.hidden_modes.V @ self.hidden_modes.W)

    def _reference_basis(self, by_scales: bool) -> Array | None:
        reference = self.reference
        if reference.is_silent() and not (by_scales and is_stiff(reference.form)):
            return None
        return reference.suggest and reference.suggest(by_scales)

    @cached_property
    def _balls(self) -> Matrices:
        z, d = self.ports.z.stop, self.ports.d.stop
        return self.balls or enclosed(self.plant, self.channels, self.step, z, d)

    @property
    def plant_entries(self) -> Matrices:
        """Which of the plant's entries may be other than zero."""
        return self._balls.map(lambda M: M.size > 0)

    def _enclosed(self, K: Array, *, closely: bool = False) -> Matrices:
        if self.reference_A is not None:
            return with_gain(
                self.around_reference.map(precise if closely else exact), K - self.K_ref
            )
        balls = self._balls
        if (A := self.plant_for(K).A) is not self.A:
            balls = balls._replace(A=Ball(A, balls.A.rad + 4 * EPS * (abs(A) + abs(self.A))))
        gain = self.source.enclosed_gain(K)
        if not closely:
            return with_gain(balls, gain)
        known = self.precise_balls if balls is self.balls else None
        return with_gain(known or balls.map(precise), precise(gain))

    @cached_property
    def _enclosed_reference(self) -> Matrices:
        return self._enclosed(self.K_ref)

    def with_delays(self, K: Array) -> Loop:
        """The loop with a block for each of this gain's links that may be late.

        A link's part of K is inside its block, so the result serves for that gain alone.
        """
        links, (_, _, u, _, _, y) = self.source.links, self.ports
        if links is None or not (routes := links.late_entries(K)):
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
        into, out, (A, B, C, D) = np.hstack(entering), np.vstack(reading), self._balls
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
        return float(value / reference) if reference else np.inf if value else 0.0

    def deviation(self, K: Array, closed: System | None = None) -> tuple[System, Units]:
        """``S - S_ref`` with the state ``[x - x_ref; x]``, and its units.

        It is the reference loop's response to w and to ``(K - K_ref) y``. In the paper's state
        ``[x; x_ref]`` a small deviation is a difference of large numbers. Passing the `closed`
        loop saves factorising it again.
        """
        closed, n = closed or self.closed(K), len(self.A)
        change = self.source.enclosed_change(K, self.K_ref)
        loop, reference = self._enclosed(K), self._enclosed_reference
        effect = self._effect(loop, reference, change)
        small = self._error_unit(effect, loop)
        matrices = self._stacked(loop, reference, Ball(effect.mid / small, effect.rad / small))

        def closely() -> Matrices:
            loop, reference = (self._enclosed(gain, closely=True) for gain in (K, self.K_ref))
            gains = [precise(self.source.enclosed_gain(gain)) for gain in (K, self.K_ref)]
            effect = self._effect(
                loop, reference, gains[0] - gains[1] if change.size.any() else change
            )
            return self._stacked(loop, reference, precise(effect).over(small))

        x = self.units.x
        units = replace(self.units, x=np.concatenate([small * x, x]), share=small)

        @cache
        def suggest(by_scales: bool) -> Array | None:
            bases = self._reference_basis(by_scales), closed.suggest and closed.suggest(by_scales)
            if bases[0] is None and bases[1] is None:
                return None
            basis = block_diag(*(np.eye(n) if basis is None else basis for basis in bases))
            if by_scales and (is_stiff(self.reference.form) or is_stiff(closed.form)):
                main = self.ports.z.stop, self.ports.d.stop
                return uncoupling_basis(closely(), basis, self.step, main)
            return basis

        @once
        def factor() -> Schur:
            if self.step:
                return schur(matrices.A.mid, self.step)
            return coupled(self.reference.form, matrices.A.mid[:n, n:], closed.form)

        balls = Enclosure(lambda: matrices, closely)
        return System(matrices.mid, self.channels, balls, self.step, None, suggest, factor), units

    def _effect(self, loop: Matrices, reference: Matrices, change: Ball) -> Ball:
        """That of ``[w; (K - K_ref) y]`` on the error and on z, from ``[x; d; w]``."""
        (_, w, u, z, _, y), n = self.ports, len(self.A)
        picks_w = np.eye(n + u.start)[n + w.start :]
        causes = assembled([[picks_w], [change @ side_by_side(loop.C[y], loop.D[y, : u.start])]])
        return assembled([[reference.B[:, w.start :]], [reference.D[z, w.start :]]]) @ causes

    def _stacked(self, loop: Matrices, reference: Matrices, effect: Ball) -> Matrices:
        """The reference loop, driven by the `effect` of the other one."""
        (_, _, u, z, v, _), n = self.ports, len(self.A)
        return Matrices(
            assembled([[reference.A, effect[:n, :n]], [np.zeros((n, n)), loop.A]]),
            assembled([[effect[:n, n:]], [loop.B[:, : u.start]]]),
            assembled([[reference.C[z], effect[n:, :n]], [0 * loop.C.mid[v], loop.C[v]]]),
            assembled([[effect[n:, n:]], [loop.D[v, : u.start]]]),
        )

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
        plant = Matrices(A, np.hstack([Bd, B]), np.vstack([Cz, C]), D)
        return replace(self, plant=plant, balls=None)

    def shifted(self, shift: float) -> Loop:
        """The loop with its poles moved left, and with neither d nor z."""
        plant = self.plant.part(slice(self.ports.z.stop, None), slice(self.ports.d.stop, None))
        return replace(self, plant=shifted(plant, shift, self.step), balls=None, reference_A=None)

    def for_search(self) -> Loop:
        """The loop in the coordinates that suit its reference. It serves for no proof."""
        if (basis := self.reference.conditioned.basis) is None:
            return (
                replace(self, hidden_modes=None, hidden_directions=self.hidden_modes.V)
                if self.hidden_modes
                else self
            )
        around = in_basis(self._enclosed(self.K_ref, closely=True), basis).mid
        return replace(
            self,
            plant=with_gain(around, -self.K_ref),
            balance=np.ones(len(basis)),
            balls=None,
            hidden_modes=None,
            hidden_directions=np.linalg.solve(basis, self.hidden_modes.V)
            if self.hidden_modes
            else None,
            reference_A=around.A,
        )


def scaled_loop(plant: Plant) -> Loop:
    """Balance a plant around its reference loop."""
    found = balanced(plant.steady, plant.K_ref, plant.blocks, plant.form, plant.sampled)
    if hidden_modes := plant.hidden_modes:
        x, rate = found.units.x, found.units.rate
        hidden_modes = hidden_modes._replace(
            V=hidden_modes.V / x[:, None], W=hidden_modes.W * x / rate
        )
    loop = Loop(found.plant, plant.K_ref, *found[1:5], plant, found.balls, hidden_modes)
    return replace(loop, precise_balls=found.closely)
