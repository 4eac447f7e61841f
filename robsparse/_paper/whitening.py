"""Coordinates in which Algorithm 1's constants mean what they do in the paper's example."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._numerics.matrices.scaling import balance, norm, power_of_two, typical_rate
from .._numerics.support.arrays import Array
from .._numerics.systems.enclosures import floored
from .._numerics.systems.equations import lyapunov, schur
from .scope import for_algorithm

# The reference's H2 norm. At the default weights, an entry is then worth a deviation of 3 %.
_REFERENCE_NORM = 10
_FLOOR = 1e-6  # on the covariance, so that a state which d cannot reach still has a scale
_TYPICAL_ERROR = 0.1  # the size of x - x_ref, as a fraction of x_ref, that counts as one unit


@dataclass(frozen=True, eq=False)
class Whitened:
    """A problem in other units. It only guides the search: no bound is proved on it.

    The user's gain is `unit` times this one's, entry by entry, and the user's norms are `h2_unit`
    and `hinf_unit` times this one's.
    """

    plant: Plant
    structure: Structure
    unit: Array
    h2_unit: float
    hinf_unit: float

    @property
    def congruence(self) -> Array:
        """S such that ``S M2 S'`` is the corollary's M2 for the state ``[x - x_ref; x_ref]``.

        M2 holds both X1 and its inverse. For ``[x; x_ref]``, X1 is nearly singular at any gain
        near the reference, so the rank penalty would keep it, and the levels, far too large. The
        gain could then wander within that slack at no cost.
        """
        n, m = self.plant.Bu.shape
        difference = np.array([[1, -1], [0, _TYPICAL_ERROR]]) / _TYPICAL_ERROR
        to_error = np.kron(difference, np.eye(n))
        return block_diag(to_error, np.eye(m), to_error, np.linalg.inv(to_error).T)


def whitened(plant: Plant, structure: Structure) -> Whitened:
    """The problem with unit covariance, unit signals and a unit rate."""
    plant = for_algorithm(plant)
    A_ref, _, C_ref, _ = plant.closed(plant.K_ref)
    rate = typical_rate(A_ref)
    x = balance(abs(A_ref) / rate, plant.Bd, C_ref)
    Bd = plant.Bd / x[:, None]
    X = lyapunov(schur(A_ref * x / x[:, None]), Bd @ Bd.T)
    T = x[:, None] * np.linalg.cholesky(X + _FLOOR * np.diag(floored(X.diagonal(), _FLOOR)))
    u, y = (
        np.array([power_of_two(norm(row)) for row in rows @ T])
        for rows in (plant.K_ref @ plant.Cy, plant.Cy)
    )
    z, unit = (norm(C_ref @ T) or 1.0) / _REFERENCE_NORM, u[:, None] / y

    def entering(M: Array) -> Array:
        return np.linalg.solve(T / x[:, None], M / x[:, None]) / rate

    blocks = []
    for block in plant.blocks:
        D = entering(block.D)
        EA = block.EA @ T
        EB = block.EB * u
        share = np.sqrt(norm(D) / (norm(EA) + norm(EB))) if block.acts else 1.0
        blocks.append(replace(block, D=D / share, EA=EA * share, EB=EB * share))
    scaled = replace(
        plant,
        A=entering(plant.A @ T),
        Bd=entering(plant.Bd) * rate**0.5,
        Bu=entering(plant.Bu) * u,
        Cz=plant.Cz @ T / z,
        Dzu=plant.Dzu * u / z,
        Cy=plant.Cy @ T / y[:, None],
        K_ref=plant.K_ref / unit,
        blocks=tuple(blocks),
    )
    box = replace(structure, low=structure.low / unit, high=structure.high / unit)
    return Whitened(scaled, box, unit, z, z / rate**0.5)
