"""The system from d to ``z - z_ref``: how far the loop under a gain strays from the reference."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from ..._models.scaled.scaled_system import Enclosure, System
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.precise import precise
from ..._numerics.matrices.scaling import Units, norm, power_of_two
from ..._numerics.matrices.state_space import Matrices, assembled, side_by_side
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import once
from ..._numerics.systems.coordinates import (
    is_stiff,
    uncoupling_basis,
)
from ..._numerics.systems.equations import Schur, coupled, schur

if TYPE_CHECKING:
    from ..scaled_loop import Loop, Ports


def deviation_system(loop: Loop, K: Array, closed: System | None = None) -> tuple[System, Units]:
    """``S - S_ref`` with the state ``[x - x_ref; x]``, and its units.

    It is the reference loop's response to w and to ``(K - K_ref) y``. In the paper's state
    ``[x; x_ref]`` a small deviation is a difference of large numbers. Passing the `closed`
    loop saves factorising it again.
    """
    closed = closed or loop.closed(K)
    n, ports, balls = len(loop.A), loop.ports, loop.enclosures
    change = loop.source.enclosed_change(K, loop.K_ref)
    own = balls.closed(K)
    effect = _effect(ports, own, balls.reference, change)
    small = _error_unit(ports, own, effect)
    matrices = _stacked(ports, own, balls.reference, Ball(effect.mid / small, effect.rad / small))
    x = loop.units.x
    units = replace(loop.units, x=np.concatenate([small * x, x]), share=small)

    def closely() -> Matrices:
        own, reference = balls.closely(K), balls.closely(loop.K_ref)
        gain, target = (precise(loop.source.enclosed_gain(each)) for each in (K, loop.K_ref))
        effect = _effect(ports, own, reference, gain - target if change.size.any() else change)
        return _stacked(ports, own, reference, precise(effect).over(small))

    @cache
    def suggest(by_scales: bool) -> Array | None:
        """Each half of the state in the basis that suits its own loop."""
        reference = loop.reference
        bases = _reference_basis(reference, by_scales), closed.suggest and closed.suggest(by_scales)
        if bases[0] is None and bases[1] is None:
            return None
        basis = block_diag(*(np.eye(n) if basis is None else basis for basis in bases))
        if by_scales and (is_stiff(reference.form) or is_stiff(closed.form)):
            return uncoupling_basis(closely(), basis, loop.step, ports.z_and_d)
        return basis

    @once
    def factor() -> Schur:
        if loop.step:
            return schur(matrices.A.mid, loop.step)
        return coupled(loop.reference.form, matrices.A.mid[:n, n:], closed.form)

    enclose = Enclosure(lambda: matrices, closely)
    return System(matrices.mid, loop.channels, enclose, loop.step, None, suggest, factor), units


def _reference_basis(reference: System, by_scales: bool) -> Array | None:
    if reference.is_silent() and not (by_scales and is_stiff(reference.form)):
        return None
    return reference.suggest and reference.suggest(by_scales)


def _effect(ports: Ports, own: Matrices, reference: Matrices, change: Ball) -> Ball:
    """That of ``[w; (K - K_ref) y]`` on ``x - x_ref`` and on z, as a matrix on ``[x; d; w]``."""
    _, w, u, z, _, y = ports
    n = len(own.A.mid)
    picks_w = np.eye(n + u.start)[n + w.start :]
    causes = assembled([[picks_w], [change @ side_by_side(own.C[y], own.D[y, : u.start])]])
    return assembled([[reference.B[:, w.start :]], [reference.D[z, w.start :]]]) @ causes


def _stacked(ports: Ports, own: Matrices, reference: Matrices, effect: Ball) -> Matrices:
    """The reference loop, driven by the `effect` of the gain's own."""
    _, _, u, z, v, _ = ports
    n = len(own.A.mid)
    return Matrices(
        assembled([[reference.A, effect[:n, :n]], [np.zeros((n, n)), own.A]]),
        assembled([[effect[:n, n:]], [own.B[:, : u.start]]]),
        assembled([[reference.C[z], effect[n:, :n]], [0 * own.C.mid[v], own.C[v]]]),
        assembled([[effect[n:, n:]], [own.D[v, : u.start]]]),
    )


def _error_unit(ports: Ports, own: Matrices, effect: Ball) -> float:
    """About the size of ``x - x_ref``. A change may cancel to its own round-off."""
    known = len(own.A.mid) + ports.w.start  # the columns of x and d
    reading = norm(own.C.size[ports.v]) + norm(own.D.size[ports.v, ports.d])
    push = norm(effect.mid[:, :known]) + 1e8 * norm(effect.rad[:, :known])
    return power_of_two(min(push + norm(effect.size[:, known:]) * reading, 1.0))
