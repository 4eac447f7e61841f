"""Lemmas 2 and 3 as semidefinite programs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos

from .._analysis.lemmas.bounds import Stability, least_h2, least_hinf
from .._analysis.lemmas.witness import Inequality, Proof
from .._models.plants.plant import as_model
from .._models.scaled.balancing import scaled_system
from .._models.uncertain.uncertainty import Uncertainties, as_blocks
from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied
from .._numerics.support.errors import SolverError
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import Table, Tabular, rounded_text
from . import sdp
from .scope import require_affine


@copied("X", "multipliers", "basis")
@dataclass(frozen=True, eq=False, repr=False)
class LMIBound(Tabular):
    """A bound on a norm, with its checked witness. ``float(result)`` is the bound.

    Attributes
    ----------
    bound : float
        Not squared; ``inf`` when the lemma allows none.
    X : ndarray or None
        The Lyapunov matrix, in the system's own coordinates.
    multipliers : ndarray or None
        One for each block of uncertainty, and then for each parameter of a `uss`, by name. A
        parameter's is for an internal factorisation of its effect on A.
    basis : ndarray or None
        As in `Witness`.
    """

    bound: float
    X: Array | None
    multipliers: Array | None
    basis: Array | None = None

    def __float__(self) -> float:
        return self.bound

    def _table(self) -> Table:
        rows = [("bound", rounded_text(self.bound, 6, up=True))]
        if self.multipliers is not None:
            rows += [(f"multiplier {i}", f"{e:.4g}") for i, e in enumerate(self.multipliers)]
        return Table("LMIBound", rows)


def h2_lmi_uncertain(sys: Any, unc: Uncertainties = None, *, solver: str = "cvxopt") -> LMIBound:
    """Bound the H2 norm of an uncertain system by the paper's Lemma 2.

    Parameters
    ----------
    sys : StateSpace or USS
        Continuous or discrete. The norm is from all inputs to all outputs.
    unc : Uncertainty or sequence of Uncertainty, optional
        Uncertainty in A. No loop is closed, so `EB` is an error. A `uss`'s blocks follow these.
    solver : str
        The name of an SDP solver that PICOS finds.

    Returns
    -------
    LMIBound
        The least bound that one Lyapunov matrix proves for every Delta.

    Raises
    ------
    SolverError
        If a bound exists, but the solver gives no witness that passes the check.

    Examples
    --------
    The worst pole is at -2:

    >>> result = rs.h2_lmi_uncertain(ct.ss(-3, 1, 1, 0), rs.Uncertainty(1, 1))
    >>> round(float(result), 4)
    0.5
    """
    return _lemma(sys, unc, solver, hinf=False)


def hinf_lmi_uncertain(sys: Any, unc: Uncertainties = None, *, solver: str = "cvxopt") -> LMIBound:
    """Bound the H-infinity norm of an uncertain system by the paper's Lemma 3.

    Parameters
    ----------
    sys : StateSpace or USS
        Continuous or discrete. The norm is from all inputs to all outputs.
    unc : Uncertainty or sequence of Uncertainty, optional
        Uncertainty in A. No loop is closed, so `EB` is an error. A `uss`'s blocks follow these.
    solver : str
        The name of an SDP solver that PICOS finds.

    Returns
    -------
    LMIBound
        The least bound that one Lyapunov matrix proves for every Delta.

    Raises
    ------
    SolverError
        If a bound exists, but the solver gives no witness that passes the check.

    Examples
    --------
    >>> result = rs.hinf_lmi_uncertain(ct.ss(-3, 1, 4, 0), rs.Uncertainty(1, 1))
    >>> round(result.bound, 3)
    2.0
    """
    return _lemma(sys, unc, solver, hinf=True)


def _lemma(sys: Any, unc: Uncertainties, solver: str, *, hinf: bool) -> LMIBound:
    """The H2 or the H-infinity bound from the paper's LMI; infinite if that has no solution."""
    model = as_model(sys)
    n, form = model.nstates, model._form
    _, B, C, _ = given = split(form.M, n)
    blocks = as_blocks(unc, n, 0)
    require_affine(form, n, 0, "use wcgain")
    sdp.require_solver(solver)
    memory = sdp.plain_memory(n * (n + 1) // 2, [n, n + B.shape[1] + len(C)], solver)
    sdp.require_memory(memory, sdp.MAX_MEMORY, "an LMI", "use certify, h2_norm or hinf_norm")
    with numerics():
        # The form goes in whole, so that the proof has room for its round-off.
        system, units = scaled_system(given, bool(model.dt), blocks, form)
        if not hinf and system.balls.D.size[: system.z, system.d :].any():
            raise ValueError(
                "sys has outputs that may depend on its parameters, within round-off, which "
                "Lemma 2 does not cover; write C and D without them, or use wcgain"
            )
        # Solvers misjudge feasibility, so the poles and the small-gain test decide it.
        if not system.is_stable or (system.lacks_h2() and not hinf):
            return LMIBound(np.inf, None, None)
        start = Stability(system).multipliers
        if start is None:
            return LMIBound(np.inf, None, None)
        guide = least_hinf(system, start)[0] if hinf else least_h2(system, start)
        if guide is None:
            return LMIBound(np.inf, None, None)
        # A response that cancels to nothing is below any solver's tolerance; the guide is checked.
        proof = _best_proof(guide, solver, hinf) if guide.bound > 1e-5 else guide
        bound, witness = proof.witness(units, hinf=hinf)
    of_source: dict[object, float] = dict(
        zip(system.channels.sources, witness.multipliers, strict=True)
    )
    multipliers = [of_source.get(source, 1.0) for source in (*blocks, *form.parameters)]
    return LMIBound(bound, witness.X, np.array(multipliers), witness.basis)


def _best_proof(guide: Proof, solver: str, hinf: bool) -> Proof:
    """Try coordinates and margins until the solver's answer passes the check and is tight."""
    best = None
    failure = "its answer does not satisfy the LMI"
    for T, margin in _attempts(guide):
        try:
            proof = _solve(guide, T, margin, solver, hinf)
        except SolverError as error:
            proof = None
            failure = str(error)
        if proof and (best is None or proof.bound < best.bound):
            best = proof
        if best and best.bound <= guide.bound * (1 + 1e-4):
            break
    if best is None or best.bound > guide.bound * 1.005:
        raise SolverError(
            f"solver {solver!r} found no least bound ({'it stalled' if best else failure}); "
            "try another solver, or certify, which needs none"
        )
    return best


def _attempts(guide: Proof) -> Iterator[tuple[Array, float]]:
    """State coordinates in which the solution is of order one, each with margins to try."""
    diagonal = guide.X.diagonal()
    for floor in (1e-3, 1e-6, 1.0):
        T = np.linalg.cholesky(guide.X + floor * np.diag(diagonal + floor * diagonal.max()))
        for margin in (1e-6, 1e-8, 1e-4):
            yield T, margin


def _solve(guide: Proof, T: Array, margin: float, solver: str, hinf: bool) -> Proof | None:
    """One SDP. The guide sets only its scaling: X is near I, multipliers and bound near one."""
    system = guide.system
    A, inputs, outputs, direct = system.matrices.weighted(*system.weights(guide.theta))
    h = system.step
    A = np.linalg.solve(T, A @ T)
    inputs = np.linalg.solve(T, inputs)
    outputs = outputs @ T
    B = inputs[:, : system.d]
    D = inputs[:, system.d :]
    C = outputs[: system.z] / guide.bound
    E = outputs[system.z :]
    # A diagonal congruence evens out the fast and the slow states.
    flow = abs(A.diagonal()) + (inputs**2).sum(axis=1)
    S = np.diag(np.maximum(flow, 1e-6 * flow.max()) ** -0.5)

    channels = system.channels
    constant = sdp.constant
    X = picos.SymmetricVariable("X", len(A))
    gamma = picos.RealVariable("gamma")
    multipliers = [picos.RealVariable(f"e{i}") for i in range(channels.count)]
    flux: Any = constant(S @ A) * X * constant(S)
    corner = flux + flux.T
    borders = []
    rows = [S @ A]
    for i, e in enumerate(multipliers):
        Di = S @ D[:, channels.of_column == i]
        corner += e * constant(Di @ Di.T)
        rows.append(E[channels.of_row == i])
        borders.append((constant(rows[-1]) * X * constant(S), e))
    problem = picos.Problem()
    if hinf:
        rows += [0 * B.T, C]
        borders += [(constant(B.T @ S), gamma), (constant(C) * X * constant(S), gamma)]
        problem.minimize = gamma
    else:
        corner += constant(S @ B @ B.T @ S)
        problem.minimize = picos.trace(constant(C) * X * constant(C.T))
    matrix = sdp.bordered(corner, borders)
    stacked = np.vstack(rows)
    if h:  # the discrete forms have this one term more
        matrix += h * constant(stacked) * X * constant(stacked.T)
    if hinf and direct.any():
        fed = np.zeros((len(stacked),) * 2)
        z = len(stacked) - system.z
        fed[z:, z - system.d : z] = direct[: system.z, : system.d] / guide.bound
        matrix += constant(fed + fed.T)
    # A is stable, so this makes X positive as well.
    problem.add_constraint(sdp.negative(matrix, margin))
    sdp.solve(problem, solver, max(margin / 10, 1e-9), kkt="qr")

    level = sdp.value_of(gamma).item() if hinf else 1.0
    factors = level * np.array([sdp.value_of(e).item() for e in multipliers])
    if level <= 0 or (factors <= 0).any():
        return None
    found = level * T @ sdp.value_of(X) @ T.T
    inequality = Inequality(
        system, guide.multipliers * factors, level * guide.bound if hinf else None
    )
    return inequality.proof((found + found.T) / 2)
