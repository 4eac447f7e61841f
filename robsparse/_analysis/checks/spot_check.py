"""An independent check of a proof, at a few plants built from the user's own expressions.

It shares no step with the preparation of the model: no reduced form, no balancing, no change of
basis. It can only refute. Eigenvectors give quick estimates, and one that exceeds a bound counts
only once ball arithmetic has confirmed it, so that a stiff loop raises no false alarm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._models.plants.plant import Plant
from ..._models.uncertain.uncertainty import Block
from ..._numerics.forms.fractional import Form
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.state_space import Matrices, split, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import least_gain, least_h2_square
from ..._numerics.systems.equations import schur
from ..._numerics.systems.frequency import adjoint, frequency_grid
from ..._numerics.systems.time_domain import growth, in_steps, points, tustin, tustin_poles

_ERROR = 1e-11  # allowed for in each entry of a plant, beside its terms
_FREQUENCIES, _POWER_STEPS = 8, 4


class Sample(NamedTuple):
    """One admissible plant: the parameters that are not nominal, and each block's Delta."""

    parameters: Mapping[str, float]
    deltas: Sequence[Array] = ()


NOMINAL = Sample({})


class _Loop(NamedTuple):
    """A system in the form of `time_domain`, with a step of 0 or 1, and its modal form."""

    matrices: Matrices
    terms: Matrices  # the sizes of what was summed in each entry
    poles: Array
    B: Array
    C: Array
    errors: Array  # of the poles
    is_unstable: bool  # by more than those
    is_stable: bool  # likewise


def extremes(blocks: Sequence[Block]) -> Iterator[Sample]:
    """Two opposite samples, with every block at its full size."""
    if any(block.acts for block in blocks):
        for side in (1, -1):
            shapes = [(block.rho, block.D.shape[1], len(block.EA)) for block in blocks]
            yield Sample({}, [side * rho * np.eye(rows, columns) for rho, rows, columns in shapes])


def substituted(
    nominal: Matrices, form: Form | None, blocks: Sequence[Block], sample: Sample
) -> Matrices:
    """The user's system at a sample. The blocks' ED reads its first inputs, and EB its last."""
    A, B, C, D = nominal
    if form is not None and sample.parameters:
        A, B, C, D = split(form.at(sample.parameters), len(A))
    for block, delta in zip(blocks, sample.deltas, strict=False):
        EB = np.pad(block.EB, [(0, 0), (B.shape[1] - block.EB.shape[1], 0)])
        if block.ED is not None:
            EB[:, : block.ED.shape[1]] = block.ED
        A, B = A + block.D @ delta @ block.EA, B + block.D @ delta @ EB
    return Matrices(A, B, C, D)


def refute_deviation(
    plant: Plant, K: Array, samples: Sequence[Sample], bounds: Mapping[str, float]
) -> str:
    """What contradicts the stability of a gain's loop or its absolute bounds; empty if nothing."""
    reference = [_sampled(plant, plant.K_ref, NOMINAL, is_steady=True)] if bounds else []
    return _refute(
        plant, K, samples, lambda loop: _excess([loop, *reference], plant.sampled, bounds)
    )


def refute_loop(plant: Plant, samples: Sequence[Sample], bounds: Mapping[str, float]) -> str:
    """The same for the norms of the loop under the plant's own `K_ref`."""
    return _refute(plant, plant.K_ref, samples, lambda loop: _excess([loop], plant.sampled, bounds))


def refute_margin(plant: Plant, samples: Sequence[Sample], disk: float) -> str:
    """The same for a disk margin, where d to z is ``S - I / 2``, by breaking one loop at a time."""

    def objection(loop: _Loop) -> str:
        for i in range(loop.B.shape[1]):
            own = slice(i, i + 1)
            matrices, terms = loop.matrices.part(own, own), loop.terms.part(own, own)
            single = loop._replace(matrices=matrices, terms=terms, B=loop.B[:, own], C=loop.C[own])
            if _excess([single], plant.sampled, {"hinf": 1 / disk}):
                return "a change within the disk destabilises an admissible loop"
        return ""

    return _refute(plant, plant.K_ref, samples, objection)


def located_poles(plant: Plant, sample: Sample) -> tuple[Array, Array]:
    """The poles under `K_ref`, as z - 1 if sampled, and their errors; without the hidden ones."""
    loop = _sampled(plant, plant.K_ref, sample, is_steady=False)
    hidden = len(plant.hidden_modes.W) if plant.hidden_modes else 0
    kept = np.argsort(abs(growth(loop.poles, plant.sampled)))[hidden:]
    return loop.poles[kept], loop.errors[kept]


def _refute(
    plant: Plant, K: Array, samples: Sequence[Sample], objection: Callable[[_Loop], str]
) -> str:
    """The first instability among the samples, or the first objection to one of their loops."""
    for sample in samples:
        closed = _sampled(plant, K, sample, is_steady=False)
        if closed.is_unstable:
            return "an admissible loop is unstable"
        if plant.hidden_modes and plant.hidden_modes.are_kept_by(K):
            closed = _sampled(plant, K, sample, is_steady=True)
        found = objection(closed)
        if found:
            return found
    return ""


def _sampled(plant: Plant, K: Array, sample: Sample, *, is_steady: bool) -> _Loop:
    """The loop at a sample. If it `is_steady`, the hidden modes' poles are moved inside."""
    given = substituted(plant.matrices, plant.uncertain, plant.blocks, sample)
    if is_steady and plant.hidden_modes:
        given = given._replace(A=given.A + (plant.steady.A - plant.A))
    return _closed(given, K, (len(plant.Cz), plant.Bd.shape[1]), float(plant.sampled))


def refute_norms(system: Matrices, sampled: bool, bounds: Mapping[str, float]) -> str:
    """The same for one certain system, with no loop to close."""
    loop = _closed(system, np.zeros((0, 0)), system.D.shape, float(sampled))
    if loop.is_unstable:
        return "an admissible system is unstable"
    return _excess([loop], float(sampled), bounds)


def is_clearly_stable(system: Matrices, sampled: bool) -> bool:
    """Whether every pole lies inside by more than its error."""
    return _closed(system, np.zeros((0, 0)), system.D.shape, float(sampled)).is_stable


def _closed(given: Matrices, K: Array, ports: tuple[int, ...], step: float) -> _Loop:
    z, d = map(slice, ports)
    matrices = in_steps(with_gain(given, K), bool(step)).part(z, d)
    terms = with_gain(given.map(abs), abs(K)).part(z, d).map(abs)
    try:
        poles, V = np.linalg.eig(matrices.A)
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:  # no estimate, and so no suspicion
        none = np.zeros(0)
        return _Loop(matrices, terms, none, matrices.B[:0], matrices.C[:, :0], none, False, False)
    residual = abs(matrices.A @ V - V * poles) + _ERROR * terms.A @ abs(V)
    rates, errors = growth(poles, step), 10 * (abs(W) * residual.T).sum(axis=1)
    verdicts = bool((rates > errors).any()), bool((rates < -errors).all())
    return _Loop(matrices, terms, poles, W @ matrices.B, matrices.C @ V, errors, *verdicts)


def _excess(loops: list[_Loop], step: float, bounds: Mapping[str, float]) -> str:
    """Which bound the first loop, less the second if there is one, is proved to exceed."""
    if not all(len(loop.poles) for loop in loops):
        return ""
    if "h2" in bounds and _h2_estimate(loops, step) > bounds["h2"]:
        system = _enclosed(loops)
        continuous = tustin(system, step)._replace(C=system.C)
        square = least_h2_square(continuous, schur(continuous.A.mid))
        square += step * (np.maximum(abs(system.D.mid) - system.D.rad, 0) ** 2).sum()
        if square**0.5 > bounds["h2"]:
            return "an admissible plant exceeds the H2 bound"
    if bounds.get("hinf", np.inf) < np.inf:
        peak, omega = _peak_estimate(loops, step)
        if (
            peak > bounds["hinf"]
            and least_gain(tustin(_enclosed(loops), step), omega) > bounds["hinf"]
        ):
            return "an admissible plant exceeds the H-infinity bound"
    return ""


def _direct(loops: list[_Loop]) -> Array:
    return loops[0].matrices.D - sum(loop.matrices.D for loop in loops[1:])


def _h2_estimate(loops: list[_Loop], step: float) -> float:
    """A little below the norm, by the round-off of subtracting two loops."""

    def inner(a: _Loop, b: _Loop) -> float:
        sums = a.poles[:, None] + b.poles.conj() + step * np.outer(a.poles, b.poles.conj())
        return -float(((a.B @ adjoint(b.B)) * (a.C.T @ b.C.conj()) / sums).sum().real)

    own = sum(inner(loop, loop) for loop in loops)
    square = own * (1 - 1e-9) - 2 * sum(inner(loops[0], other) for other in loops[1:])
    return float(np.fmax(square + step * (_direct(loops) ** 2).sum(), 0) ** 0.5)


def _peak_estimate(loops: list[_Loop], step: float) -> tuple[float, float]:
    """A little below the largest gain on a coarse grid, by power iteration; and its frequency."""
    omega = frequency_grid(tustin_poles(loops[0].poles, step), _FREQUENCIES)
    diagonals = [1 / (points(omega, step) - loop.poles[:, None]) for loop in loops]
    D, signs = _direct(loops), (1, -1)
    inputs = np.random.default_rng(0).standard_normal((D.shape[1], len(omega)))
    for _ in range(_POWER_STEPS):
        inputs = inputs / np.linalg.norm(inputs, axis=0)
        parts = [
            sign * loop.C @ (diagonal * (loop.B @ inputs))
            for sign, loop, diagonal in zip(signs, loops, diagonals, strict=False)
        ]
        outputs = (sum(parts) + D @ inputs).conj()
        backward = (
            sign * loop.B.T @ (diagonal * (loop.C.T @ outputs))
            for sign, loop, diagonal in zip(signs, loops, diagonals, strict=False)
        )
        inputs = (sum(backward) + D.T @ outputs).conj()
    gains = np.linalg.norm(outputs, axis=0) - 1e-9 * np.linalg.norm(parts[0], axis=0)
    top = int(np.nan_to_num(gains).argmax())
    return float(gains[top]), float(omega[top])


def _enclosed(loops: list[_Loop]) -> Matrices:
    """Balls that hold the first loop less the second, side by side."""

    def joined(parts: list[Matrices], sign: int) -> Matrices:
        A, B, C, D = zip(*parts, strict=True)
        seen, direct = ([M[0], *(sign * other for other in M[1:])] for M in (C, D))
        return Matrices(la.block_diag(*A), np.vstack(B), np.hstack(seen), sum(direct))

    mid = joined([loop.matrices for loop in loops], -1)
    terms = joined([loop.terms for loop in loops], 1)
    return Matrices(*(Ball(M, _ERROR * size) for M, size in zip(mid, terms, strict=True)))
