"""State coordinates in which a stable system's equations lose few digits.

A lead compensator in series with a plant has a large feedthrough that its states nearly cancel.
A Lyapunov equation squares that cancellation, and no diagonal scaling removes it. Separating
the modes does, if the change of basis is itself computed to more than working precision.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from . import balls
from .arrays import Array
from .balls import Ball, accurate_product
from .equations import Schur, lyapunov, schur
from .scaling import EPS, balance, row_sizes
from .state_space import Matrices

# The relative error, as estimated, above which other coordinates are worth their cost.
_TOLERATED = 1e-8
# Poles nearer than this, as a fraction of their damping, share a block. Splitting closer ones
# would bring in a cancellation of its own; which radius does best depends on the system.
_CLUSTER_RADII = (0.05, 0.7)
_PASSES = 2  # the first pass works from a Schur form that the cancellation has spoilt


def digits_lost(system: Matrices, form: Schur, main: tuple[int, int]) -> float:
    """About the relative round-off in the squared H2 norm: of all ports, or of the `main` ones."""
    parts = [system] + [system.part(*map(slice, main))] * (main != system.D.shape)
    return max(_digits_lost(part, form) for part in parts)


def _digits_lost(system: Matrices, form: Schur) -> float:
    A, B, C, _ = system
    X, L = lyapunov(form, B @ B.T), lyapunov(form.transposed, C.T @ C)
    terms = 2 * np.vdot(abs(L), abs(A) @ abs(X)) + np.vdot(abs(C) @ abs(X), abs(C))
    square = min(np.vdot(C @ X, C), np.vdot(L @ B, B))
    return float(EPS * terms / max(square, EPS**2 * terms)) if terms else 0.0


def better_basis(system: Matrices, form: Schur, main: tuple[int, int]) -> Array | None:
    """A basis for a system of balls; None if the given coordinates serve, or none do better.

    `main` counts the first outputs and inputs, which the others must not outweigh.
    """
    if main != system.D.shape:
        system = system.weighted(1 / row_sizes(system.C.mid), 1 / row_sizes(system.B.mid.T))
    best, least = None, digits_lost(system.mid, form, main)
    for radius in _CLUSTER_RADII:
        if least <= _TOLERATED:
            break
        basis, current = np.eye(len(form.T)), system
        for _ in range(_PASSES):
            try:
                basis = basis @ _separating_basis(current.mid, radius)
                current = in_basis(system, basis)
                lost = digits_lost(current.mid, schur(current.A.mid), main)
            except np.linalg.LinAlgError:
                break
            if lost < least / 2 and all(np.isfinite(M.rad).all() for M in current):
                best, least = basis, lost
            if least <= _TOLERATED:
                break
    return best


def in_basis(system: Matrices, T: Array) -> Matrices:
    """The balls for the state ``inv(T) x``."""
    A, B, C, D = system
    return Matrices(_divided(T, A, T), _divided(T, B, np.eye(B.shape[1])), _times(C, T), D)


def _times(M: Ball, T: Array) -> Ball:
    return accurate_product(M.mid, T).widened((balls.exact(M.rad) @ abs(T)).size)


def _divided(T: Array, M: Ball, right: Array) -> Ball:
    """``inv(T) M right``, refined with residuals in which nothing cancels inexactly."""
    factors = balls.block([[M, -T]])
    X = np.linalg.solve(T, M.mid @ right)
    X += np.linalg.solve(T, _times(factors, np.vstack([right, X])).mid)
    return balls.solve(balls.exact(T), None, X, _times(factors, np.vstack([right, X])))


def _separating_basis(system: Matrices, radius: float) -> Array:
    """A balanced basis of the invariant subspace of each cluster of poles."""
    A, B, C, _ = system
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
    blocks, B, C = abs(np.linalg.solve(V, A @ V)), np.linalg.solve(V, B), C @ V
    for mine in (owner == k for k in range(count)):
        rate = abs(real[cluster == owner[mine][0]]).min()
        x = balance(blocks[np.ix_(mine, mine)] / rate, B[mine], C[:, mine])
        # Inflow and outflow are evened, but a hidden mode is not scaled without limit.
        inflow = np.linalg.norm(B[mine] / x[:, None]) + 1e-8 * abs(B).max()
        outflow = np.linalg.norm(C[:, mine] * x) + 1e-8 * abs(C).max()
        V[:, mine] *= x * np.sqrt(inflow / outflow)
    return V
