"""Refining boxes of real parameters for the H2 norm. `covariance_cells` proves each bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import TINY
from ..._numerics.support.arrays import Array
from .covariance_cells import Centre, CovarianceCells, applies
from .refining import Refiner, Request
from .tree import CellWitness


@dataclass(frozen=True)
class _Settings:
    """How the form is scaled, and its boxes refined."""

    sweeps: int = 12  # of the balancing
    end_weight: float = 1e-3  # of b and c in that balance, beside M
    batch: int = 8  # cells that are halved at once
    stall: float = 0.6  # the share of the gap that may be left when the cells have doubled


_SETTINGS = _Settings()


def first_cost(system: System) -> float:
    """Of the form and a few cells, in the units of `Work`; infinite where it does not apply."""
    if not applies(system):
        return np.inf
    n = len(system.A) + (system.d if system.step else 0)
    size = n * len(system.channels.of_row)
    return size * (100 + 1e-3 * n**3) + 30 * _cell_cost(size)


def _cell_cost(size: int) -> float:
    return 400 + 0.04 * size**2 + 4e-4 * size**3


class Covariance(Refiner):
    """The search for a bound on the squared H2 norm, on `CovarianceCells`.

    It keeps each bounded cell's axis, if halving can help. The `suspects` of `refine` are told the
    centre of a cell whose norm is above the floor.
    """

    _batch = _SETTINGS.batch
    _patience = 2 * _SETTINGS.batch - 1

    def __init__(self, system: System) -> None:
        self._cells = CovarianceCells(system, _balancing)
        self.tree = self._cells.tree
        self._cell_cost = _cell_cost(len(self._cells.owner))
        self._axis: dict[int, int] = {}

    def witness(self) -> CellWitness:
        return self._cells.witness()

    @staticmethod
    def checked(system: System, witness: CellWitness) -> float:
        """The squared bound that a stored proof gives for this system."""
        return CovarianceCells(system, lambda *_: witness.multipliers).replayed(witness)

    def _bound(self, cells: list[int], request: Request) -> None:
        values = {}
        for cell, wide in zip(cells, self.tree.wide(cells), strict=True):
            centre = self._cells.bound(cell)
            values[cell] = centre.value
            axis = self._most_nonlinear(centre, self.tree.boxes[cell])
            if wide[axis] and (centre.error < 0.1 or self._cells.extra):
                self._axis[cell] = axis
        highest = max(values, key=values.__getitem__)
        if values[highest] > 1.001 * request.floor():
            request.suspects(self.tree.boxes[highest].mean(axis=1))

    def _most_nonlinear(self, centre: Centre, box: Array) -> int:
        """The parameter that adds most to M and, once that is small, to the remainder."""
        squares = centre.M**2
        effect = np.sqrt(self._cells.members.T @ (squares.sum(axis=0) + squares.sum(axis=1)))
        effect /= effect.max() + TINY
        if centre.gain < 0.9:
            sides = centre.rr.diagonal(), centre.ll.diagonal()
            effect += sum(np.sqrt(side / (side.max() + TINY)) for side in sides)
        return int(np.argmax(effect + 5e-4 * np.ptp(box, axis=1)))

    def _axes(self, cells: list[int], request: Request) -> dict[int, int]:
        return {cell: self._axis[cell] for cell in cells if cell in self._axis}

    def _has_stalled(self, before: float, now: float, request: Request) -> bool:
        # A matrix block's error does not shrink with the cells.
        floor = request.floor()
        return self._cells.extra > 0 and now - floor > _SETTINGS.stall * (before - floor)


def _balancing(G: Array, owner: Array) -> Array:
    """A scaling within each parameter's channels that makes M small: Osborne's, with matrices."""
    T = np.eye(len(G))
    owner = np.maximum(owner, -1)
    places = [np.flatnonzero(owner == i) + 1 for i in np.unique(owner)]
    for sweep in range(_SETTINGS.sweeps):
        M, b, c = G[1:, 1:], G[1:, 0], G[0, 1:]
        size = norm(M) ** 2 / len(M) ** 0.5 + 1e-6
        for place in places:
            grams = []
            for side, whole in ((G, b), (G.T, c)):
                part, end = side[place, 1:], side[place, 0]
                ends = _SETTINGS.end_weight * size * np.outer(end, end) / (whole @ whole + TINY)
                grams.append(part @ part.T + ends + 1e-6 * size * np.eye(len(place)))
            if owner[place[0] - 1] < 0:
                into, out = norm(G[place]) + TINY, norm(G[:, place]) + TINY
                step = np.eye(len(place)) * np.sqrt(out / into)
            elif sweep < 3:  # the channels' own sizes first, which may span many decades
                step = np.diag((grams[1].diagonal() / grams[0].diagonal()) ** 0.2)
            else:
                root, inverse = _power(grams[0], 0.5), _power(grams[0], -0.5)
                step = _power(inverse @ _power(root @ grams[1] @ root, 0.5) @ inverse, 0.4)
            T[place] = step @ T[place]
            G = G.copy()
            G[place] = step @ G[place]
            G[:, place] = G[:, place] @ np.linalg.inv(step)
    T[0, 0] = np.sqrt((norm(G[1:, 0]) + TINY) / (norm(G[0, 1:]) + TINY))
    return T


def _power(S: Array, exponent: float) -> Array:
    values, U = np.linalg.eigh(S)
    return U * np.maximum(values, 1e-14 * values[-1]) ** exponent @ U.T
