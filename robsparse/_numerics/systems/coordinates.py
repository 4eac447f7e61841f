"""State coordinates in which a stable system's equations lose few digits.

A lead compensator in series with a plant has a large feedthrough that its states nearly cancel.
A Lyapunov equation squares that cancellation, and no diagonal scaling removes it. Separating
the modes does, if the change of basis is itself computed to more than working precision.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack, matrix_balance
from scipy.sparse.csgraph import connected_components

from ..matrices.balls import Ball
from ..matrices.precise import divided, times
from ..matrices.scaling import EPS, balance, row_sizes
from ..matrices.state_space import Matrices
from ..support.arrays import Array
from .enclosures import floored
from .equations import Schur, lyapunov, schur
from .time_domain import tustin
from .time_scales import STIFF, poles_of, real_schur, state_rates

# The relative error, as estimated, above which other coordinates are tried.
_TOLERATED = 1e-8
# Poles nearer than this, as a fraction of their damping, share a block. Splitting closer ones
# would bring in a cancellation of its own.
_CLUSTER_RADII = (0.05, 0.7)
_PASSES = 2  # the first pass works from a Schur form that the cancellation has spoilt
_OTHER_SCALE = 100  # the ratio of rates from which two modes are on different time scales
_MOST_PASSES = 4  # on a stiff system it may separate no more than the time scales


def digits_lost(
    system: Matrices, form: Schur, main: tuple[int, int], *, in_form: bool = False
) -> float:
    """About the relative round-off in the squared H2 norm: of all ports, or of the `main` ones.

    With `in_form` it includes the Schur form's error, which does not spare A's small entries.
    """
    parts = [system]
    if main != system.D.shape:
        parts.append(system.part(*map(slice, main)))
    return max(_digits_lost(part, form, in_form) for part in parts)


def _digits_lost(system: Matrices, form: Schur, in_form: bool) -> float:
    """An estimate of the relative round-off in the squared H2 norm, ``tr(C X C') = tr(B' L B)``.

    X and L are the two Gramians. The estimate is EPS times the size of the terms, over their sum.
    """
    A, B, C, _ = system
    X, L = lyapunov(form, B @ B.T), lyapunov(form.transposed, C.T @ C)
    terms = 2 * np.vdot(abs(L), abs(A) @ abs(X)) + np.vdot(abs(C) @ abs(X), abs(C))
    if in_form:  # a change dA changes the square by 2 tr(X L dA)
        terms = max(terms, abs(A).max() * abs(L @ X).max())
    square = min(np.vdot(C @ X, C), np.vdot(L @ B, B))
    return float(EPS * terms / max(square, EPS**2 * terms)) if terms else 0.0


def _evened_ports(system: Matrices, main: tuple[int, int]) -> tuple[Array, Array]:
    """Factors on the outputs and inputs, with which the `main` ones are not outweighed."""
    if main == system.D.shape:
        return np.ones(main[0]), np.ones(main[1])
    return 1 / row_sizes(system.C), 1 / row_sizes(system.B.T)


def better_basis(system: Matrices, form: Schur, main: tuple[int, int]) -> Array | None:
    """A basis for a system of balls; None if the given coordinates serve, or none do better.

    `main` counts the first outputs and inputs, which the others must not outweigh. Proofs by cells
    are stored without their basis, and are checked in this one; so it must not change.
    """
    if main != system.D.shape:
        system = system.weighted(*_evened_ports(system.mid, main))
    best = None
    least = digits_lost(system.mid, form, main)
    for radius in _CLUSTER_RADII:
        if least <= _TOLERATED:
            break
        basis = np.eye(len(form.T))
        current = system
        for _ in range(_PASSES):
            try:
                basis = basis @ _separating_basis(current.mid, radius)
                current = in_basis(system, basis)
                lost = digits_lost(current.mid, schur(current.A.mid), main)
            except np.linalg.LinAlgError:
                break
            if lost < least / 2 and all(np.isfinite(M.rad).all() for M in current):
                best = basis
                least = lost
            if least <= _TOLERATED:
                break
    return best


def is_stiff(form: Schur) -> bool:
    """Whether some pole's damping is small beside the terms that round-off comes from.

    A sampled pole near -1 is a fast one after Tustin's map, whose inverse magnifies errors too.
    """
    magnified = 1.0 if form.M is None else max(abs(form.M.diagonal()).max(), 1.0)
    return not magnified * abs(form.T).max() < -STIFF * form.abscissa


def modal_basis(
    system: Matrices,
    closely: Callable[[], Matrices],
    form: Schur,
    step: float,
    main: tuple[int, int],
) -> Array | None:
    """As `better_basis`, for plain matrices with a step; `closely` gives their `Precise` balls.

    This one also serves a stiff system. Each time scale gets states of its own, so that round-off
    in the fast modes, which rule the H2 norm, spares the slow ones, which may rule the peak.
    """
    least = np.inf
    if not is_stiff(form):
        given = tustin(system, step).weighted(*_evened_ports(system, main))
        least = digits_lost(given, Schur(form.T, form.U), main, in_form=True)
    return None if least <= _TOLERATED else _separated(closely(), None, least, step, main)


def forced_modal_basis(closely: Matrices, step: float, main: tuple[int, int]) -> Array | None:
    """As `modal_basis`, even where the given coordinates seem to serve."""
    return _separated(closely, None, np.inf, step, main)


def _separated(
    system: Matrices, start: Array | None, least: float, step: float, main: tuple[int, int]
) -> Array | None:
    """The best basis that separating the modes gives; `start` if none loses under half `least`."""
    best = start
    weights = _evened_ports(system.mid, main)
    for radius in _CLUSTER_RADII:
        basis = np.eye(len(system.A)) if start is None else start
        with suppress(np.linalg.LinAlgError):
            current = (
                tustin(system.mid, step) if start is None else _rounded_in(system, start, step)
            )
            current = current.weighted(*weights)
            for count in range(_MOST_PASSES):
                basis = basis @ _separating_basis(current, radius, stiff=True)
                current = _rounded_in(system, basis, step).weighted(*weights)
                lost = _lost_by_any_mode(current, main) if count else np.inf
                if lost < least / 2:
                    best = basis
                    least = lost
                if least <= _TOLERATED:
                    return best
    return best


def _rounded_in(system: Matrices, basis: Array, step: float) -> Matrices:
    """The plain matrices in a basis, and in continuous time."""
    changed = tustin(in_basis(system, basis), step)
    if not all(np.isfinite(M.rad).all() for M in changed):
        raise np.linalg.LinAlgError("the basis is singular")
    return changed.mid


def _lost_by_any_mode(system: Matrices, main: tuple[int, int]) -> float:
    """`digits_lost` in modal coordinates, also where the slow modes weigh as the fast ones do."""
    form = schur(system.A)
    if form.abscissa >= 0:
        return np.inf
    rates = np.maximum(state_rates(system.A), -form.abscissa)
    evened = system._replace(B=system.B / np.sqrt(rates)[:, None])
    return max(digits_lost(each, form, main) for each in (system, evened))


def uncoupling_basis(system: Matrices, basis: Array, step: float, main: tuple[int, int]) -> Array:
    """For ``A = [[A1, A12], [0, A2]]`` in halves, and a `basis` that makes A1 and A2 modal.

    A slow mode of one half may drive a fast one of the other, whose state then mostly follows it.
    The further basis ``[[I, S], [0, I]]`` leaves ``A12 + A1 S - S A2``, without such terms. If
    the halves still cancel each other, their modes are separated together.
    """
    n = len(basis) // 2
    with suppress(np.linalg.LinAlgError):
        A = _rounded_in(system, basis, step).A
        A1 = A[:n, :n]
        A12 = A[:n, n:]
        A2 = A[n:, n:]
        rates = state_rates(A)
        ratio = rates[:n, None] / rates[n:]
        further = np.eye(2 * n)
        S = further[:n, n:]
        for _ in range(_MOST_PASSES):
            left = A12 + A1 @ S - S @ A2
            S -= np.linalg.solve(A1, left * (ratio > _OTHER_SCALE))
            S += np.linalg.solve(A2.T, (left * (ratio < 1 / _OTHER_SCALE)).T).T
        current = _rounded_in(system, basis @ further, step)
        basis = basis @ further
        lost = _lost_by_any_mode(current.weighted(*_evened_ports(system.mid, main)), main)
        better = _separated(system, basis, lost, step, main) if lost > _TOLERATED else None
        basis = basis if better is None else better
        current = _rounded_in(system, basis, step)
        return basis * _balancing_scales(current.weighted(*_evened_ports(system.mid, main)))
    return basis


def _balancing_scales(system: Matrices) -> Array:
    """Powers of two with which each state is about as reachable as it is visible."""
    _, B, C, _ = system
    form = schur(system.A)
    gramians = lyapunov(form, B @ B.T), lyapunov(form.transposed, C.T @ C)
    reached, seen = (floored(abs(gramian.diagonal()), EPS) for gramian in gramians)
    return np.exp2(np.round((np.log2(reached) - np.log2(seen)) / 4))


def in_basis(system: Matrices, T: Array) -> Matrices:
    """The balls for the state ``inv(T) x``."""
    A, B, C, D = system
    return Matrices(
        divided(T, A, T), divided(T, B, np.eye(B.shape[1])), times(C, T), Ball(D.mid, D.rad)
    )


def _separating_basis(system: Matrices, radius: float, *, stiff: bool = False) -> Array:
    """A balanced basis of the invariant subspace of each cluster of poles."""
    A, B, C, _ = system
    scales = np.ones(len(A))
    if stiff:  # the scales that suit the ports may not suit the poles
        A, (scales, _) = matrix_balance(A, permute=False, separate=True)
        B = B / scales[:, None]
        C = C * scales
        T, U = real_schur(A)
        info = 0
        real, imaginary = poles_of(T).real, poles_of(T).imag
    else:
        T, _, real, imaginary, U, _, info = lapack.dgees(lambda *_: 0, A)
    poles = real + 1j * abs(imaginary)
    near = abs(poles[:, None] - poles) <= radius * np.minimum.outer(abs(real), abs(real))
    count, cluster = connected_components(near, directed=False)
    parts = []
    for chosen in (cluster == k for k in range(count)):
        _, ordered, *_, failed = lapack.dtrsen(chosen, T, U, job="N")
        if info or failed:
            raise np.linalg.LinAlgError("the modes could not be separated")
        parts.append(ordered[:, : chosen.sum()])
    V = np.hstack(parts)
    owner = np.sort(cluster)
    blocks = abs(np.linalg.solve(V, A @ V))
    B = np.linalg.solve(V, B)
    C = C @ V
    for mine in (owner == k for k in range(count)):
        rate = abs(real[cluster == owner[mine][0]]).min()
        x = balance(blocks[np.ix_(mine, mine)] / rate, B[mine], C[:, mine])
        # Inflow and outflow are evened, but a hidden mode is not scaled without limit.
        inflow = np.linalg.norm(B[mine] / x[:, None]) + 1e-8 * abs(B).max()
        outflow = np.linalg.norm(C[:, mine] * x) + 1e-8 * abs(C).max()
        V[:, mine] *= x * np.sqrt(inflow / outflow)
    return scales[:, None] * V
