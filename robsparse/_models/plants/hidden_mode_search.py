"""Finding hidden marginal modes. Everything here only proposes; `ModeEquations` admits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._numerics.matrices.scaling import EPS, balance
from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_domain import are_stable, growth, in_steps
from .hidden_modes import ROUND_OFF, YARDSTICK, HiddenMarginalModes, ModeEquations

_CUTS = (1e-5, 1e-8, 1e-11)  # tried in turn as zero, among equilibrated numbers of order one
_APART = 1e-4  # a pole's distance from the edge, over the slowest rate of the rest of the loop


class _Mode(NamedTuple):
    """An admitted mode."""

    vector: Array  # [x; u; y]
    pivot: int  # a state that every later mode leaves at zero
    misfit: float


def find_hidden_modes(
    plant: Matrices, K: Array, z: int, sampled: bool, *, judged: bool
) -> HiddenMarginalModes | None:
    """For a plant from u to ``[z; v; y]``, with this many rows of z, under the gain K.

    A gain that is `judged`, and not only compared with, must keep the modes to round-off.
    """
    loop = in_steps(with_gain(plant, K), sampled)
    poles = np.linalg.eigvals(loop.A)
    poles = poles[np.argsort(abs(growth(poles, sampled)), kind="stable")]
    slowest_after = np.minimum.accumulate(abs(poles)[::-1])[::-1][1:]
    some_are_apart = (abs(growth(poles[:-1], sampled)) <= _APART * slowest_after).any()
    if are_stable(poles, sampled) and not some_are_apart:
        return None
    equations = ModeEquations(plant, K, z, ROUND_OFF if judged else YARDSTICK)
    modes: list[_Mode] = []
    for pole in _marginal_points(poles, sampled):
        found = _modes_at(equations, pole, sampled)
        if not found and pole != sampled:
            break  # the loop rings where z sees it, so the other modes do not matter
        modes += found
    if not modes:
        return None
    hidden_modes = _moved_inside(modes, loop, poles, equations, sampled)
    if hidden_modes.are_kept_by(K) or _is_slow(poles, len(hidden_modes.W), plant, sampled):
        return hidden_modes
    # Large entries of K nearly cancel, and yet K moves a mode at a rate that matters.
    return None if judged else find_hidden_modes(plant, K, z, sampled, judged=True)


def _marginal_points(poles: Array, sampled: bool) -> list[complex]:
    """The origin, or 1, and each point of the edge at which the loop rings."""
    points: list[complex] = [float(sampled)]
    ringing = (abs(growth(poles, sampled)) <= YARDSTICK * abs(poles)) & (poles.imag >= 0)
    for pole in poles[ringing & (abs(poles) > YARDSTICK * np.median(abs(poles)))]:
        point = _on_edge(pole + sampled, sampled)
        if all(abs(point - other) > YARDSTICK * abs(pole) for other in points):
            points.append(point)
    return points


def _on_edge(pole: complex, sampled: bool) -> complex:
    point = pole / abs(pole) if sampled else 1j * pole.imag
    return point if point.imag else float(point.real)


def _is_slow(poles: Array, count: int, plant: Matrices, sampled: bool) -> bool:
    """Whether the loop's first poles are marginal beside its others, and beside the plant's own."""
    own = abs(np.linalg.eigvals(in_steps(plant, sampled).A))
    rates = np.append(abs(poles[count:]), own[own > YARDSTICK * own.max()])
    return bool(abs(growth(poles[:count], sampled)).max() <= _APART * rates.min(initial=np.inf))


def _modes_at(equations: ModeEquations, pole: complex, sampled: bool) -> list[_Mode]:
    """The admitted eigenvectors at one pole, then the modes that drive those, and so on."""
    n = equations.states
    modes: list[_Mode] = []
    shifted = equations.matrix - pole * np.eye(*equations.matrix.shape) * (
        np.arange(len(equations.matrix)) < n
    ).reshape(-1, 1)
    own = shifted.diagonal()[:n]
    shifted[range(n), range(n)] = np.where(abs(own) <= 8 * EPS * abs(pole), 0, own)
    while len(modes) < n:
        earlier = np.array([mode.vector for mode in modes]).reshape(-1, shifted.shape[1]).T
        matrix = np.hstack([shifted, -np.pad(earlier[:n], [(0, len(shifted) - n), (0, 0)])])
        best: list[_Mode] = []
        for guesses in _null_vectors(matrix, n, [mode.pivot for mode in modes]):
            tried = (_admitted(equations, *guess, pole, earlier, sampled) for guess in guesses)
            best = max(best, [mode for mode in tried if mode], key=len)
        if not best:
            break
        modes += best
    return modes


def _null_vectors(matrix: Array, states: int, unused: list[int]) -> list[list[tuple[Array, int]]]:
    """For each cut, a basis of the null space in echelon form, with each vector's pivot state.

    In that form, modes that have nothing to do with each other come apart.
    """
    columns = np.setdiff1d(np.arange(matrix.shape[1]), unused)
    scaled, scales = _equilibrated(matrix[:, columns])
    _, sizes, basis = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    bases = []
    for cut in _CUTS:
        null = basis[int((sizes > cut).sum()) :].conj()
        if not 0 < len(null) <= states - len(unused):
            continue
        pivots = la.qr(null[:, columns < states], mode="r", pivoting=True)[1][: len(null)]
        null = np.linalg.lstsq(null[:, pivots], null, rcond=None)[0]
        vectors = np.zeros((len(null), matrix.shape[1]), matrix.dtype)
        vectors[:, columns] = np.where(abs(null) > cut, null, 0) * scales
        bases.append(list(zip(vectors, columns[pivots].tolist(), strict=True)))
    return bases


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """The matrix with rows and columns of order one, whatever their units; the columns' factors."""
    matrix = matrix[matrix.any(axis=1)]
    present = 1.0 * (matrix != 0)
    logs = np.log(abs(matrix), out=np.zeros(matrix.shape), where=matrix != 0)
    # Least squares on the logarithms, with each row's factor eliminated.
    means = present / present.sum(axis=1, keepdims=True)
    normal = np.diag(present.sum(axis=0) + 1e-9) - present.T @ means
    scales = np.exp(np.linalg.solve(normal, means.T @ logs.sum(axis=1) - logs.sum(axis=0)))
    for _ in range(4):  # then on the largest entries, which tiny ones have drawn away from one
        matrix = matrix / abs(matrix * scales).max(axis=1, keepdims=True)
        largest = abs(matrix * scales).max(axis=0, initial=0)
        scales = scales / np.sqrt(np.where(largest > 0, largest, 1))
    return matrix * scales, scales


def _admitted(
    equations: ModeEquations, guess: Array, pivot: int, pole: complex, earlier: Array, sampled: bool
) -> _Mode | None:
    """The mode near a guess of ``[x; u; y; coupling]``, if it passes the test."""
    n = equations.states
    size = equations.matrix.shape[1]
    below = [(0, len(equations.matrix) - n), (0, 0)]
    matrix = np.hstack([equations.matrix, -np.pad(earlier[:n], below)])
    weights = np.where(equations.tolerance > ROUND_OFF, 1e-4, 1.0)
    for _ in range(2):  # least squares on the relative change in each entry that is not zero
        x = np.pad(guess[:n, None], below)[:, 0]
        free = np.setdiff1d(np.flatnonzero(guess), pivot)
        slopes = matrix[:, free] * guess[free] - pole * x[:, None] * (
            free == np.arange(len(x))[:, None]
        )
        slopes = np.column_stack([slopes, -x * pole.imag])  # a frequency may change too
        terms = abs(matrix) @ abs(guess) + abs(pole * x)
        rows = np.flatnonzero(terms)
        residual = (matrix @ guess - pole * x)[rows] * weights[rows] / terms[rows]
        slopes = slopes[rows] * (weights[rows] / terms[rows])[:, None]
        change = np.linalg.lstsq(slopes, -residual, rcond=1e-9)[0]
        guess[free] *= 1 + change[:-1]
        pole = _on_edge(pole + pole.imag * change[-1], sampled)
    misfits = equations.misfits(guess[:size], pole, earlier, guess[size:])
    if guess[pivot] and (misfits <= equations.tolerance).all():
        return _Mode(guess[:size], pivot, float(misfits.max()))
    return None


def _moved_inside(
    modes: list[_Mode], loop: Matrices, poles: Array, equations: ModeEquations, sampled: bool
) -> HiddenMarginalModes:
    """With the change of A that gives the modes the typical rate of the loop's other poles."""
    n, m = equations.states, equations.controls
    vectors = np.array([mode.vector for mode in modes]).T
    pairs = [np.iscomplexobj(mode.vector) for mode in modes]
    V = np.hstack([vectors[:n].real, vectors[:n, pairs].imag])
    others = abs(poles[V.shape[1] :])
    rate = (float(np.median(others)) if len(others) else 0.0) or 1.0
    x = balance(abs(loop.A) / rate, loop.B, loop.C)
    V = V / np.linalg.norm(V / x[:, None], axis=0)
    W = np.linalg.pinv(V / x[:, None]) / x
    W = min(rate, 0.5) * (np.eye(len(W)) + W @ loop.A @ V) @ W if sampled else rate * W
    return HiddenMarginalModes(
        V, W, vectors[n + m :], vectors[n : n + m], max(mode.misfit for mode in modes)
    )
