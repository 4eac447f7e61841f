"""The paper's Corollary 5, stated in PICOS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
import scipy.linalg as la

from .._models.controllers.structure import Structure, make_structure
from .._models.plants.plant import Plant, Wiring, make_plant
from .._models.uncertain.uncertainty import Uncertainties
from .._numerics.support.arrays import Array, as_number
from . import sdp
from .scope import for_algorithm

STRICTNESS = 1e-7  # how far inside each strict inequality a solution must be


class Augmented:
    """The corollary's constant matrices, for the state ``[x; x_ref]``.

    The first rank penalty pulls X towards the identity, so Algorithm 1's iterates depend on the
    coordinates. They are therefore the user's, as in the paper.
    """

    def __init__(self, plant: Plant) -> None:
        plant = for_algorithm(plant)
        A_ref, _, C_ref, _ = plant.closed(plant.K_ref)
        self.Ao = la.block_diag(plant.A, A_ref)
        self.B = np.vstack([plant.Bd, plant.Bd])
        self.Co = np.hstack([plant.Cz, -C_ref])
        self.Dzu = plant.Dzu
        self.BK = np.vstack([plant.Bu, 0 * plant.Bu])
        self.CK = np.hstack([plant.Cy, 0 * plant.Cy])
        # For each block: rho D D', sqrt(rho) Eo and sqrt(rho) EB.
        self.blocks = [
            (
                la.block_diag(block.rho * block.D @ block.D.T, 0 * A_ref),
                block.rho**0.5 * np.hstack([block.EA, 0 * block.EA]),
                block.rho**0.5 * block.EB,
            )
            for block in plant.blocks
            if block.acts
        ]


def require_room(plant: Plant, max_memory: Any, solver: str | None) -> None:
    """Refuse a Z-step that would not fit: the tuned one, or with `solver` the plain one."""
    n = 2 * len(plant.A)
    m, q = plant.K_ref.shape
    unknowns = n * (n + 1) + 2 * n * m + m * (m + 1) // 2 + m * q
    if solver is None:
        needed = 8.0 * (unknowns**2 + 3 * n**4)
    else:
        cones = [3 * n + m, n, n, n + plant.Bd.shape[1] + len(plant.Cz)]
        needed = sdp.plain_memory(unknowns + n * (2 * n + 1) + m * q, cones, solver)
    limit = as_number(max_memory, "max_memory", positive=True)
    fix = "use sparsify, which solves the same problem in O(n^2) memory, or raise max_memory"
    sdp.require_memory(needed, limit, "Algorithm 1", fix)


@dataclass(frozen=True, eq=False, repr=False)
class RankProblem:
    """The sparsification problem, convex but for ``rank(M2) == rank``.

    Attributes
    ----------
    problem : picos.Problem
        The convex constraints. Add your own, then pass this object to `bilinear_solve`, which
        supplies the objective.
    K : picos.RealVariable
        The gain, in the sign convention of the reference.
    M2 : picos expression
        The symmetric matrix of order 6n + m that holds every product of unknowns.
    rank : int
        2n.
    variables : dict
        By name: ``K``; ``X1``, ``X2``; ``Y1``, ``Y2`` (``X C_K' K'`` at rank 2n); ``eps_S``,
        ``eps_y``; the multipliers ``eps1``, ``eps2`` if there is uncertainty; and M2's free
        blocks ``W`` (order m) and ``Z`` (order 4n).
    """

    problem: picos.Problem
    K: Any
    M2: Any
    rank: int
    variables: dict[str, Any]
    _plant: Plant
    _gains: Structure  # pickles hold it under this name
    _own: tuple[Any, ...]  # the constraints that it was made with

    def __repr__(self) -> str:
        return (
            f"RankProblem: a {self.K.shape[0]} x {self.K.shape[1]} gain, M2 of order "
            f"{self.M2.shape[0]} and rank {self.rank}, {len(self.problem.constraints)} constraints"
        )


def rank_reformulate(
    sys: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    mask: Any = None,
    bounds: Any = None,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    max_memory: float = sdp.MAX_MEMORY,
) -> RankProblem:
    """State the sparsification problem as LMIs and one rank constraint (Corollary 5).

    Parameters
    ----------
    sys, K_ref, unc, sign, feedback, controls, measurements
        As in `certify`.
    mask, bounds
        As in `sparsify`.
    max_memory : float
        Refuse a plant whose Z-step would need more bytes than this.

    Returns
    -------
    RankProblem
        To which any convex PICOS constraint can be added.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    >>> rank_problem = rs.rank_reformulate(plant, [[1.0, 1.0]])
    >>> rank_problem.M2.shape, rank_problem.rank
    ((13, 13), 4)
    >>> _ = rank_problem.problem.add_constraint(rank_problem.K[0, 1] >= 0.5)
    >>> round(float(rs.bilinear_solve(rank_problem).K[0, 1]), 3) >= 0.5
    True
    """
    plant = make_plant(sys, K_ref, unc, Wiring(sign, feedback, controls, measurements))
    structure = make_structure(plant.K_ref.shape, mask, bounds)
    require_room(plant, max_memory, None)
    return state_problem(plant, structure)


def state_problem(plant: Plant, structure: Structure) -> RankProblem:
    """The corollary's LMIs and the matrix M2, as a PICOS problem with K in this structure."""
    data = Augmented(plant)
    n, m = data.BK.shape
    Ao, B, Co, Dzu, BK, CK, I = map(  # noqa: E741
        sdp.constant, (data.Ao, data.B, data.Co, data.Dzu, data.BK, data.CK, np.eye(n))
    )
    K = picos.RealVariable("K", plant.K_ref.shape)
    X1, X2 = picos.SymmetricVariable("X1", n), picos.SymmetricVariable("X2", n)
    Y1, Y2 = picos.RealVariable("Y1", (n, m)), picos.RealVariable("Y2", (n, m))
    W, Z = picos.SymmetricVariable("W", m), picos.SymmetricVariable("Z", 2 * n)
    eps_S, eps_y = picos.RealVariable("eps_S"), picos.RealVariable("eps_y")
    variables = {v.name: v for v in (K, X1, X2, Y1, Y2, W, Z, eps_S, eps_y)}

    def lemma(X: Any, Y: Any, name: str) -> tuple[Any, list[tuple[Any, Any]]]:
        """``Q + eps rho D D'``, and each block's ``sqrt(rho) R`` with its multiplier."""
        flux = Ao * X + BK * Y.T
        corner = flux + flux.T
        borders = []
        if data.blocks:
            variables[name] = picos.RealVariable(name, len(data.blocks))
        for i, block in enumerate(data.blocks):
            DD, Eo, EB = map(sdp.constant, block)
            corner += variables[name][i] * DD
            borders.append((Eo * X + EB * Y.T, variables[name][i]))
        return corner, borders

    problem = picos.Problem()
    corner, borders = lemma(X1, Y1, "eps1")
    problem.add_constraint(sdp.negative(sdp.bordered(corner + B * B.T, borders), STRICTNESS))
    # At rank 2n, W = K C X1 C' K', so this is the trace for z = (Co + Dzu K C) x.
    outputs = picos.block([[Co, Dzu]])
    problem.add_constraint(
        picos.trace(outputs * picos.block([[X1, Y1], [Y1.T, W]]) * outputs.T) <= eps_S
    )
    corner, borders = lemma(X2, Y2, "eps2")
    borders = [(B.T, eps_y), (Co * X2 + Dzu * Y2.T, eps_y), *borders]
    problem.add_constraint(sdp.negative(sdp.bordered(corner, borders), STRICTNESS))
    problem.add_constraint(sdp.negative(-X2, STRICTNESS))  # M2 >= 0 makes only X1 positive

    KC = K * CK
    M2 = picos.block(
        [
            [X1, Y1, X2, I],
            [Y1.T, W, Y2.T, KC],
            [X2, Y2, Z[:n, :n], Z[:n, n:]],
            [I, KC.T, Z[n:, :n], Z[n:, n:]],
        ]
    )
    problem.add_constraint(M2 >> 0)

    fixed = structure.low == structure.high
    if fixed.any():
        problem.add_constraint(entries(K, fixed) == sdp.constant(structure.low[fixed]))
    for limit, direction in ((structure.low, -1), (structure.high, 1)):
        where = np.isfinite(limit) & ~fixed
        if where.any():
            problem.add_constraint(
                direction * (entries(K, where) - sdp.constant(limit[where])) <= 0
            )
    own = tuple(problem.constraints.values())
    return RankProblem(problem, K, M2, n, variables, plant, structure, own)


def entries(K: Any, where: Array) -> Any:
    """The PICOS counterpart of ``K[where]``."""
    return K.T.vec[np.flatnonzero(where).tolist()]
