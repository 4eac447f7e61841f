"""A user's plant and its uncertainty, as one system in units that suit its loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from ..._numerics.forms.fractional import Form, Parameter, constant
from ..._numerics.matrices.balls import Ball, rounded
from ..._numerics.matrices.balls import block as ball_block
from ..._numerics.matrices.precise import Precise
from ..._numerics.matrices.scaling import (
    TINY,
    Units,
    balance,
    choose_units,
    power_of_two,
    rescaled,
    size_of,
    typical_rate,
)
from ..._numerics.matrices.state_space import Matrices, effective_gain, joined, split, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.equations import schur
from ..._numerics.systems.frequency import Resolvent, frequency_grid
from ..._numerics.systems.time_domain import in_steps
from ..uncertain.uncertainty import Block
from .channels import Channels
from .kinds import KINDS, Source, kind_of
from .scaled_system import Enclosure, System

NO_GAIN = np.zeros((0, 0))
_MANY_PORTS = 12  # from which a basis of their range is looked for
_GRID_POINTS = 12  # frequencies at which the channels' gains are compared
_SWEEPS = 60  # of Osborne's iteration on the channels' scales


class Balanced(NamedTuple):
    """A plant in balanced units, with its uncertainty pulled out as ``w = Delta v``.

    Each block of Delta is scaled to radius one, and `units` leads back to the user's signals.
    `step` is the sample period in the balanced unit of time, or zero in continuous time.
    """

    plant: Matrices  # from [d; w; u] to [z; v; y], where u and y keep the user's units
    channels: Channels
    units: Units
    leftover: Array  # the state scales that rounding to powers of two left over
    step: float
    balls: Matrices | None = None  # the plant, if it has more error than its scaling leaves
    closely: Matrices | None = None  # the same, as `Precise` balls


def balanced(
    given: Matrices, K: Array, blocks: Sequence[Block], form: Form | None, sampled: bool
) -> Balanced:
    """Balance a plant from ``[d; u]`` to ``[z; y]`` around its loop under K.

    `form` is ``[[A, B], [C, D]]`` as it depends on parameters.
    """
    given = in_steps(given, sampled)
    n = len(given.A)
    m, q = K.shape
    z, d = np.subtract(given.D.shape, (q, m))
    form = form or constant(joined(given))
    varies = [not isinstance(p, Parameter) or p.low < p.high for p in form.owners]
    form = form.with_channels(np.flatnonzero(varies))
    k = len(form.owners)
    whole = np.block([[joined(given), form.L], [form.R, form.F]]) if k else joined(given)
    plant = _with_ports_last(split(whole, n), k, (z, q), (d, m))

    K = effective_gain(K, given.D[z:, d:])
    opened = plant._replace(D=plant.D.copy())
    opened.D[z + k :, d + k :] = 0
    loop, sizes = with_gain(opened, K), with_gain(opened.map(abs), abs(K))
    KC = abs(K) @ abs(given.C[z:])
    rate = typical_rate(loop.A)
    v, w = slice(z, z + k), slice(d, d + k)
    entering = np.vstack([sizes.B[:, w], sizes.D[:z, w]])
    changes = split(entering @ np.hstack([sizes.C[v], sizes.D[v, :d]]), n)  # to first order
    B, C = abs(loop.B[:, :d]) + changes.B, abs(loop.C[:z]) + changes.C
    scales = balance(_coupling_sizes(sizes.A + changes.A, blocks, KC) / rate, B, C)
    units = choose_units(rate, scales, B, C)
    excess = max(size_of(rescaled(loop.D[:z, :d], over=[units.d, units.z])), 1)
    units = replace(units, z=units.z * excess)

    def in_units(system: Matrices, s: Array) -> Matrices:
        inputs = np.concatenate([np.full(d, units.d), 1 / s, np.ones(m)])
        outputs = np.concatenate([np.full(z, units.z), s, np.ones(q)])
        return _in_units(system, units, outputs[:, None], inputs)

    step = units.rate if sampled else 0.0
    s = np.ones(k)
    if k:
        rough = in_units(sizes, s)
        reads = np.hstack([rough.C[v], rough.D[v, :d]])
        enters = np.vstack([rough.B[:, w], rough.D[:z, w]])
        s = _evened(rough.D[v, w] ** 2, (reads**2).sum(axis=1), (enters**2).sum(axis=0))
        s *= _by_response(in_units(loop, s).part(slice(z + k), slice(d + k)), k, step)
        for rest in form.remainders:  # a matrix block commutes only with one common scale
            own = np.flatnonzero([owner == rest for owner in form.owners])
            s[own] = power_of_two(np.sqrt(size_of(reads[own]) / size_of(enters[:, own])))
    plant = in_units(plant, s)

    sources: list[Source] = [*blocks, *dict.fromkeys(form.owners)]
    owners = [sources.index(owner) for owner in form.owners]
    plant, channels, order = _with_blocks(plant, sources, owners, units, KC, (z, d))
    channels = replace(channels, reach=form.reach)
    found = Balanced(plant, channels, units, scales / units.x, step)
    if form.is_exact:
        return found
    added = np.subtract(plant.D.shape, (z + k + q, d + k + m))

    def arranged(numbers: Array) -> Matrices:
        """As the form's own numbers were. The blocks' ports, which came last, get zeros."""
        scaled = joined(in_units(_with_ports_last(split(numbers, n), k, (z, q), (d, m)), s))
        return split(np.pad(scaled, [(0, added[0]), (0, added[1])]), n).part(*order)

    M, L, R, F = (numbers.tail for numbers in form.blocks)
    tail = ball_block([[M, L], [R, F]])
    tails = map(Ball, arranged(tail.mid), arranged(tail.rad))
    scaled = enclosed(plant, channels, step, z, d)
    closely = Matrices(*map(_with_tail, scaled, tails))
    return found._replace(balls=closely.map(lambda M: Ball(M.mid, M.rad)), closely=closely)


def _with_tail(ball: Ball, tail: Ball) -> Precise:
    tail = tail.widened(ball.rad)
    return Precise(ball.mid, tail.size, tail)


def enclosed(plant: Matrices, channels: Channels, step: float, z: int, d: int) -> Matrices:
    """A balanced plant as balls. Its scaling is exact, but for the channels and for ``A - I``.

    This is all the room that a form gets which was stored without radii of its own.
    """
    A, B, C, D = plant
    parametric = any(not isinstance(s, Block) for s in channels.acting)
    rows, columns = np.zeros((len(D), 1)), np.zeros(D.shape[1])
    roundings = 8 if parametric else 2
    rows[z : z + len(channels.of_row)] = roundings
    columns[d : d + len(channels.of_column)] = roundings
    own = np.eye(len(A)) if step else 0
    return Matrices(
        rounded(A, own), rounded(B, columns), rounded(C, rows), rounded(D, rows + columns)
    )


def scaled_system(
    given: Matrices, sampled: bool, blocks: Sequence[Block] = (), form: Form | None = None
) -> tuple[System, Units]:
    """A user's system, with no loop to close, in balanced units."""
    plant, channels, units, _, step, balls, closely = balanced(
        given, NO_GAIN, blocks, form, sampled
    )
    balls = balls or enclosed(plant, channels, step, *given.D.shape)
    system = System.of(balls, channels, step)
    if closely is not None:
        system = replace(system, enclose=Enclosure(lambda: balls, lambda: closely))
    return system, units


def _by_response(loop: Matrices, k: int, step: float) -> Array:
    """Factors on the last k ports that even out their gains. Entries that cancel hide these."""
    resolvent = Resolvent(schur(loop.A), step)
    z, d = np.subtract(loop.D.shape, k)
    if not resolvent.abscissa < 0:
        return np.ones(k)
    omega = frequency_grid(resolvent.poles, _GRID_POINTS)
    N = abs(resolvent.transfer(loop.C, loop.B, loop.D)(omega)).max(axis=0) ** 2
    through = N[:z, :d].sum() ** 0.5 or 1.0
    return _evened(N[z:, d:], N[z:, :d].sum(axis=1) / through, N[:z, d:].sum(axis=0) / through)


def _evened(inner: Array, fed: Array, seen: Array) -> Array:
    """Powers of two that match each channel's squared inflow and outflow, by Osborne's sweeps."""
    k = len(inner)
    inner = inner * (1 - np.eye(k))
    s = np.ones(k)
    for _ in range(_SWEEPS):
        inflow = (inner @ s**2 + fed) / s**2
        outflow = (s**-2 @ inner + seen) * s**2
        s *= np.where(inflow * outflow > 0, inflow / outflow, 1) ** 0.2
    return np.exp2(np.round(np.log2(s))) if np.isfinite(s).all() else np.ones(k)


def _with_ports_last(plant: Matrices, k: int, outputs: Any, inputs: Any) -> Matrices:
    """From ``[d; u; w]`` to ``[d; w; u]``, with k of w, and the outputs likewise."""
    if not k:
        return plant
    return plant.part(*(np.r_[:a, a + b : a + b + k, a : a + b] for a, b in (outputs, inputs)))


def _in_units(system: Matrices, units: Units, outputs: Array, inputs: Array) -> Matrices:
    """The system with its states, outputs, inputs and time rescaled.

    With T, Y and U the diagonal matrices of `units.x`, `outputs` and `inputs`, that is
    ``T^-1 A T / rate``, ``T^-1 B U^-1 / rate``, ``Y^-1 C T`` and ``Y^-1 D U^-1``.
    """
    A, B, C, D = system
    rows = [units.x[:, None], units.rate]
    return Matrices(
        rescaled(A, [units.x], rows),
        rescaled(B, over=[*rows, inputs]),
        rescaled(C, [units.x], [outputs]),
        rescaled(D, over=[outputs, inputs]),
    )


def _with_blocks(
    plant: Matrices, sources: list[Source], owners: list[int], units: Units, KC: Array, at: Any
) -> tuple[Matrices, Channels, list[Array]]:
    """Add the user's blocks, for radius one, and sort all channels. KC is typical of x to u.

    The last result is the order that the outputs and the inputs were put in.
    """
    A, B, C, direct = plant
    z, d = at
    m = len(KC)
    D = []
    EA = []
    EB = [np.zeros((0, m))]
    ED = [np.zeros((0, d))]
    unit = np.ones(len(sources))
    columns, rows = list(owners), list(owners)
    for i, block in enumerate(sources):
        if not (isinstance(block, Block) and block.acts):
            continue
        root = block.rho**0.5
        entering = _scaled(root, block.D, over=[units.x[:, None], units.rate])
        reading = _scaled(root, abs(block.EA) + abs(block.EB) @ abs(KC), [units.x])
        share = size_of(np.sqrt(size_of(entering)) / np.sqrt(size_of(reading)))
        D.append(rescaled(entering, over=[share]))
        EA.append(_scaled(root, block.EA, [share, units.x]))
        EB.append(_scaled(root, block.EB, [share]))
        reads_d = np.zeros((len(block.EA), d)) if block.ED is None else block.ED
        ED.append(_scaled(root, reads_d, [share], [units.d]))
        unit[i] = np.square(units.d / share)
        columns += [i] * block.D.shape[1]
        rows += [i] * len(block.EA)
    outputs, inputs = direct.shape
    k = len(owners)
    direct = np.pad(direct, [(0, len(rows) - k), (0, len(columns) - k)])
    direct[outputs:, inputs - m : inputs] = np.vstack(EB)
    direct[outputs:, :d] = np.vstack(ED)
    plant = Matrices(A, np.hstack([B, *D]), np.vstack([C, *EA]), direct)

    index = np.array(sorted(set(columns), key=lambda i: (KINDS.index(kind_of(sources[i])), i)), int)
    place = np.zeros(len(sources), int)
    place[index] = range(len(index))
    of, order = [], []
    for listed, first, end in ((rows, z, outputs), (columns, d, inputs)):
        by_block = np.argsort(place[listed], kind="stable")
        ports = np.r_[first : first + k, end : end + len(listed) - k][by_block]
        of.append(place[listed][by_block])
        order.append(np.r_[:first, ports, first + k : end])
    plant = plant.part(*order)
    v = slice(z, z + len(rows))
    w = slice(d, d + len(columns))
    spans = (
        _span(np.hstack([plant.C[v], plant.D[v]])),
        _span(np.hstack([plant.B.T[w], plant.D.T[w]])),
    )
    return plant, Channels(of[1], of[0], index, unit[index], tuple(sources), spans), order


def _span(ports: Array) -> Array | None:
    """A basis of a matrix's range, if that is much smaller than its height."""
    if len(ports) < _MANY_PORTS or not np.isfinite(ports).all():
        return None
    sizes = np.linalg.norm(ports, axis=1, keepdims=True) + TINY
    span = orth(ports / sizes / (np.linalg.norm(ports / sizes, axis=0) + TINY))
    return sizes * span if 0 < span.shape[1] < 0.7 * len(ports) else None


def _scaled(factor: float, M: Array, times: Sequence[Any] = (), over: Sequence[Any] = ()) -> Array:
    """``factor * M``, rescaled before it can underflow."""
    power = size_of(np.array(factor))
    return factor / power * rescaled(M, [power, *times], over)


def _coupling_sizes(sizes: Array, blocks: Sequence[Block], KC: Array) -> Array:
    """How strongly each state can drive each other one, with the blocks."""
    for block in blocks:
        reading = abs(block.EA) + abs(block.EB) @ abs(KC)
        sizes = sizes + block.rho * np.outer(abs(block.D).max(axis=1), reading.max(axis=0))
    return sizes
