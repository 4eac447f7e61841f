"""Lyapunov, Sylvester and Riccati equations on Schur forms that can be reused.

SciPy's solvers refactor their matrices on each call, and its Riccati solver takes no warm start
and costs as much as a dozen Schur forms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag, lapack

from ..matrices.products import product
from ..support.arrays import Array
from ..support.lazy import cached_property
from .time_domain import advanced, flux
from .time_scales import poles_of, real_schur

# The orders at which repeated squaring, which needs only products, replaces a Schur form.
_SQUARING_ORDERS = range(32, 700)
_MOST_SQUARINGS = 14  # a system that needs more counts as stiff
_NEGLIGIBLE = 1e-6  # the norm of a power at which the squaring ends
_LARGEST_POWER = 1e3  # the largest norm that a power may have on the way


@dataclass(frozen=True, eq=False)
class Schur:
    """A real Schur form, ``A = U T U'``. With a step, it is that of Tustin's ``M A``."""

    T: Array
    U: Array
    M: Array | None = None  # inv(I + h A / 2)

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(self.T.diagonal().max())

    @cached_property
    def transposed(self) -> Schur:
        """The Schur form of A', by reversing the order of the basis."""
        M = None if self.M is None else self.M.T
        return Schur(np.asfortranarray(self.T.T[::-1, ::-1]), self.U[:, ::-1].copy(), M)

    @property
    def poles(self) -> Array:
        """T's eigenvalues."""
        return poles_of(self.T)

    @cached_property
    def left(self) -> Array:
        """What takes an equation's forcing into the Schur basis."""
        return self.U.T if self.M is None else self.U.T @ self.M

    def triangular(self) -> tuple[Array, Array]:
        """The complex form's T and U. SciPy's rsf2csf turns the pairs one by one, in Python."""
        T = self.T.astype(complex)
        U = self.U.astype(complex)
        k = np.flatnonzero(self.T.diagonal(-1))
        above = self.T[k, k + 1]
        below = abs(self.T[k + 1, k])
        cos = np.sign(above) * np.sqrt(abs(above) / (abs(above) + below))
        sin = 1j * np.sqrt(below / (abs(above) + below))
        for M, s in ((T, sin), (T.T, -sin), (U, sin)):
            first, second = M[:, k], M[:, k + 1]
            M[:, k], M[:, k + 1] = cos * first + s * second, s * first + cos * second
        T[k + 1, k] = 0
        return T, U


def schur(A: Array, step: float = 0.0) -> Schur:
    M = np.linalg.inv(np.eye(len(A)) + step / 2 * A) if step else None
    A = A if M is None else M @ A
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("overflow")
    return Schur(*real_schur(A), M)


def coupled(first: Schur, coupling: Array, second: Schur) -> Schur:
    """The form of ``[[A1, coupling], [0, A2]]``, without a step."""
    T, U = (block_diag(*pair) for pair in ((first.T, second.T), (first.U, second.U)))
    T[: len(coupling), len(coupling) :] = first.U.T @ coupling @ second.U
    return Schur(T, U)


@dataclass(frozen=True, eq=False)
class Squared:
    """Powers 1, 2, 4, ... of a Cayley transform, with which Smith's sum solves the equations."""

    powers: list[Array]
    left: Array
    abscissa: float  # only its sign is known

    @cached_property
    def transposed(self) -> Squared:
        return Squared([power.T for power in self.powers], self.left.T, self.abscissa)


Factored: TypeAlias = Schur | Squared


def factored(A: Array, step: float = 0.0) -> Factored:
    """What solves A's equations soonest, to about ten digits. A's poles should be of order one."""
    if len(A) not in _SQUARING_ORDERS:
        return schur(A, step)
    one = np.eye(len(A))
    W = np.linalg.inv(one + (step / 2 - 1) * A)
    powers: list[Array] = []
    power = one + 2 * W @ A
    largest = 0.0
    for _ in range(_MOST_SQUARINGS):
        size = np.linalg.norm(power)
        if size < _NEGLIGIBLE and largest < _LARGEST_POWER:
            return Squared(powers, 2**0.5 * W, -(2.0**-_MOST_SQUARINGS))
        if not size < _LARGEST_POWER**4:
            return Squared([], W, np.inf)
        powers.append(power)
        power = product(power, power)
        largest = max(largest, float(size))
    return schur(A, step)


def sylvester(a: Factored, b: Factored, Q: Array) -> Array:
    """X with ``A X + X B' + h A X B' + Q = 0``, for two forms of one kind."""
    X = product(product(a.left, Q), b.left.T)
    if isinstance(a, Schur) and isinstance(b, Schur):
        return product(product(a.U, _triangular_sylvester(a.T, b.T, -X)), b.U.T)
    for left, right in zip(a.powers, b.powers, strict=False):  # type: ignore[union-attr]
        X += product(product(left, X), right.T)
    return X


def lyapunov(a: Factored, Q: Array) -> Array:
    """X with ``A X + X A' + h A X A' + Q = 0``, for symmetric Q."""
    X = sylvester(a, a, Q)
    return (X + X.T) / 2


def _triangular_sylvester(S: Array, T: Array, C: Array) -> Array:
    """X with ``S X + X T' = C``. Halving moves the work from LAPACK's loops to matrix products."""
    if max(C.shape) <= 48:
        X, scale, _ = lapack.dtrsyl(S, T, C, tranb="T")
        return X / scale
    if len(S) < len(T):
        return _triangular_sylvester(T, S, C.T).T
    k = len(S) // 2
    k += bool(S[k, k - 1])  # keep a complex pair together
    lower = _triangular_sylvester(S[k:, k:], T, C[k:])
    upper = _triangular_sylvester(S[:k, :k], T, C[:k] - S[:k, k:] @ lower)
    return np.vstack([upper, lower])


class Riccati(NamedTuple):
    """A stabilising solution, the gain L that attains it, and the form of ``A + L F``."""

    X: Array
    form: Factored
    L: Array


def riccati(
    A: Array,
    Q: Array,
    F: Array,
    start: Array | None = None,
    tol: float = 1e-7,
    *,
    step: float = 0.0,
    direct: tuple[Array, Array] | None = None,
    factor: Callable[[Array, float], Factored] = schur,
) -> Riccati | None:
    """Solve ``A X + X A' + Q + X F'F X = 0``, or its form with a step and with feedthrough.

    For ``Q = B B'`` and the outputs ``F x + D u``, `direct` is ``(B D', D D')``. Newton's method
    converges from any stabilising start if the stabilising solution exists, so an unstable iterate
    shows that it does not; the result is then None. A must be stable.
    """

    def gains(X: Array) -> tuple[Array, Array] | None:
        """G and ``G inv(S)``, whose product is the quadratic term; None unless S is positive.

        ``S = I - step F X F' - load``. In continuous time without feedthrough, ``G = X F'``.
        """
        G = XF = X @ F.T
        if not step and direct is None:
            return G, G
        cross, load = direct or (0, 0)
        G = advanced(A, XF, step) + cross
        slack = np.eye(len(F)) - step * F @ XF - load
        _, solution, info = lapack.dposv(slack, G.T)
        return None if info else (G, solution.T)

    X = np.zeros_like(A) if start is None else start
    previous = np.inf
    found = gains(X)
    for count in range(60):
        form = None if found is None else factor(A + found[1] @ F, step)
        if found is None or form is None or form.abscissa >= 0:
            if count or start is None:
                return None
            return riccati(A, Q, F, None, tol, step=step, direct=direct, factor=factor)
        correction = lyapunov(form, flux(A, X, step) + Q + found[0] @ found[1].T)
        X = X + correction
        change, size = (float(np.linalg.norm(M @ F.T)) for M in (correction, X))
        at_round_off = previous <= change <= 1e-4 * size
        found = gains(X)
        if found and (change <= tol * size or at_round_off):
            return Riccati(X, form, found[1])
        previous = change
    return None


def doubling(A: Array, Q: Array, F: Array) -> Array | None:
    """`riccati`'s X in continuous time, for an A of order one. A None here proves nothing.

    A step costs a few matrix products and no Schur form. That pays near the edge of solvability,
    where both methods need many steps.
    """
    one = np.eye(len(A), dtype=np.int8)
    try:
        # The Cayley transform turns the equation into X = H + E' X inv(I - G X) E.
        inverse = np.linalg.inv(A - one)
        G = inverse.T @ F.T @ F
        W = np.linalg.inv(A - one - Q @ G)
        E = one + 2 * W.T
        G = 2 * G @ W
        X = 2 * W @ Q @ inverse.T
        del inverse, A, Q
        for _ in range(60):
            W = np.linalg.inv(one - product(G, X))
            WE, W = product(W, E), product(W, G, symmetric=True)
            rise = product(E.T, product(X, WE), symmetric=True)
            X += rise
            size = np.trace(X)
            if not rise.diagonal().min() >= -1e-9 * size:  # X only grows, if there is a solution
                return None
            if np.trace(rise) <= 1e-13 * size:
                break
            WE = product(E, WE)
            if np.linalg.norm(WE) < 1e-7:
                break
            W = product(E, W)
            G += product(W, E.T, symmetric=True)
            E = WE
            del rise, W
    except np.linalg.LinAlgError:
        return None
    return (X + X.T) / 2


def riccati_by_doubling(A: Array, Q: Array, F: Array) -> Riccati | None:
    """As `riccati`, from `doubling`'s X."""
    X = doubling(A, Q, F)
    if X is None:
        return None
    AX, G = A @ X, X @ F.T
    residual = np.linalg.norm(AX + AX.T + Q + G @ G.T) / np.linalg.norm(Q)
    if residual <= 1e-9:
        form = schur(A + G @ F)
        if form.abscissa < 0:
            return Riccati(X, form, G)
    return riccati(A, Q, F, X) if residual <= 1e-3 else None
