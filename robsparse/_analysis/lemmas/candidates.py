"""Guesses at a Lyapunov matrix for an `Inequality`. None is trusted: each is checked there.

The least X makes the inequality a Riccati equation. A witness must lie inside by more than its
round-off, so a diagonal slack of about that size is added to the equation's constant term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.scaling import EPS
from ..._numerics.support.arrays import Array
from ..._numerics.systems.enclosures import floored
from ..._numerics.systems.equations import Riccati, doubling, lyapunov, riccati, riccati_by_doubling

if TYPE_CHECKING:
    from .witness import Inequality


@dataclass(frozen=True)
class _Slacks:
    """How far inside the inequality a candidate is put."""

    # Tried in turn: a multiple of the round-off, and a state's least scale as a share of the top.
    ladder: tuple[tuple[float, float], ...] = ((2, 1e-12), (4, 1e-8), (16, 1e-4), (1e6, 1.0))
    guess: float = 100  # times the round-off of a well-scaled system; tried first on a large one


_SLACKS = _Slacks()


def is_large(system: System) -> bool:
    """Whether a proof gives up a few digits of tightness, to save eigenvalue problems."""
    return len(system.A) >= 80


def candidates(inequality: Inequality) -> Iterator[Array]:
    """Matrices X that may satisfy the inequality, the tightest or the cheapest first."""
    A, Q, F = inequality.A.mid, inequality.Q.mid, inequality.F.mid
    n = len(A)
    # Only for Lemma 3: Lemma 2's bound would feel a slack that is too generous.
    if is_large(inequality.system) and inequality.gamma is not None:
        guessed = doubling(A, Q + _SLACKS.guess * n**2 * EPS * Q.diagonal().max() * np.eye(n), F)
        if guessed is not None:
            yield guessed
    if len(F):
        least = riccati_by_doubling(A, Q, F) or riccati(A, Q, F)
    else:
        form = inequality.system.continuous.form
        least = Riccati(lyapunov(form, Q), form, F.T)
    if least is None:
        return
    # How large each state's terms can be. The actual ones may vanish, as a position's do.
    root = np.sqrt(abs(least.X.diagonal()))
    sizes = 2 * root * (inequality.A.size @ root) + Q.diagonal()
    round_off = inequality.left_side(least.X).rad
    for factor, floor in _SLACKS.ladder:
        scale = floored(sizes, floor)
        slack = factor * (balls.dominating_diagonal(round_off, scale) + (n + 8) * EPS * scale)
        # One Newton step on the form at hand; failing that, a new solution.
        yield least.X + lyapunov(least.form, inequality.residual(least.X) + np.diag(slack))
        if len(F):
            inside = riccati(A, Q + np.diag(slack), F, least.X, tol=1e-13)
            if inside is None:
                return
            yield inside.X
