"""What every PICOS problem here shares: block matrices, size limits and a guarded solve."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import cvxopt
import numpy as np
import picos

from .._numerics.support.arrays import Array
from .._numerics.support.errors import SolverError
from .._numerics.support.runtime import no_warnings

MAX_MEMORY = 4e9
_CVXOPT_OPTIONS = threading.RLock()


def require_solver(solver: Any) -> None:
    installed = picos.solvers.available_solvers()
    if solver not in installed:
        raise ValueError(
            f"solver is {solver!r}, which PICOS does not find; "
            f"install it, or pass one of {', '.join(map(repr, installed))}"
        )


def require_memory(needed: float, limit: float, method: str, fix: str) -> None:
    if needed > limit:
        raise ValueError(
            f"sys is too large for {method}: it would need about {needed / 1e9:,.3g} GB of "
            f"memory, over the limit of {limit / 1e9:.3g} GB; {fix}"
        )


def plain_memory(unknowns: int, cones: Sequence[int], solver: str) -> float:
    """Bytes that a generic solver needs. CVXOPT keeps dense copies of the constraint matrix."""
    if solver == "cvxopt":
        return 24.0 * unknowns * sum(size**2 for size in cones)
    return 32.0 * unknowns**2


def constant(matrix: Array) -> Any:
    return picos.Constant(np.ascontiguousarray(matrix, dtype=float))


def bordered(corner: Any, borders: Sequence[tuple[Any, Any]]) -> Any:
    """``[corner, R1', R2', ...; R1, -s1 I, 0, ...; R2, 0, -s2 I, ...]`` for the pairs (R, s)."""
    if not borders:
        return corner
    sizes = [rows.shape[0] for rows, _ in borders]
    grid = [[corner, *(rows.T for rows, _ in borders)]]
    for i, (rows, scalar) in enumerate(borders):
        line = [constant(np.zeros((sizes[i], size))) for size in sizes]
        line[i] = -scalar * constant(np.eye(sizes[i]))
        grid.append([rows, *line])
    return picos.block(grid)


def negative(matrix: Any, margin: float) -> Any:
    """The strict inequality ``matrix < 0``."""
    return matrix << constant(-margin * np.eye(matrix.shape[0]))


def solve(problem: picos.Problem, solver: str, tolerance: float, kkt: str = "chol") -> str:
    """Solve, and return the status that the solver claims. Its variables may lack values."""
    options: dict[str, Any] = {
        "solver": solver,
        "max_iterations": 150,
        "primals": None,
        "duals": False,
        "verbosity": 0,
        "cvxopt_kktsolver": kkt,
    }
    for name in ("rel_prim_fsb_tol", "rel_dual_fsb_tol", "rel_ipm_opt_tol", "abs_ipm_opt_tol"):
        options[name] = tolerance
    borrowed = _cvxopt_options() if solver in ("cvxopt", "smcp") else nullcontext()
    try:
        with borrowed, no_warnings():
            solution = problem.solve(**options)
        infeasible = solution.problemStatus == "infeasible"
        return "infeasible" if infeasible else str(solution.claimedStatus)
    except Exception as error:  # solvers raise almost anything on a stiff problem
        raise SolverError(f"{solver} failed with {type(error).__name__}: {error}") from None


@contextmanager
def _cvxopt_options() -> Iterator[None]:
    """PICOS overwrites CVXOPT's global options, so solves take turns and put them back."""
    with _CVXOPT_OPTIONS:
        saved = dict(cvxopt.solvers.options)
        try:
            yield
        finally:
            cvxopt.solvers.options.clear()
            cvxopt.solvers.options.update(saved)


def value_of(expression: Any) -> Array:
    """The solver's value for an expression, as a matrix."""
    value = expression.np2d if expression.valued else None
    if value is None or not np.isfinite(value).all():
        raise SolverError("the solver returned no finite solution")
    return np.array(value, dtype=float)
