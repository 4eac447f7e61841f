"""Unstable modes that no feedback can move, because no control reaches or no sensor sees them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..._numerics.matrices.scaling import EPS, balance
from ..._numerics.support.arrays import Array
from ..._numerics.support.tables import some
from ..._numerics.systems.time_domain import growth

# A coupling below this, per state and relative to A, is round-off. If it were larger, the slow
# states of a stiff plant would be called unreachable.
_NEGLIGIBLE = 100 * EPS
# Round-off splits a pole of multiplicity k by the k-th root of EPS; this allows for four.
_SPLIT = 1e-3
# A state is named if its share in the mode is at least this fraction of the largest share.
_NOTABLE = 0.1


def why_unstabilisable(
    A: Array, B: Array, C: Array, step: float, states: Sequence[str] = (), time_unit: float = 1.0
) -> str | None:
    """A mode that rules out every gain from ``C x`` to B's inputs, and the fix; None if none.

    In continuous time, A's poles times `time_unit` are the user's.
    """
    rate = float(abs(np.linalg.eigvals(abs(A))).max()) or 1.0
    x = balance(abs(A) / rate, B, C)
    A = A * x / x[:, None]
    B = B / x[:, None]
    C = C * x
    for pair, fault, fix in (
        ((A, B), "the controls cannot move", "an actuator that reaches"),
        ((A.T, C.T), "the measurements cannot see", "a sensor that sees"),
    ):
        mode = _unreachable_mode(pair[0], pair[1], step)
        if mode:
            pole, shares = mode
            names = list(compress(states, shares >= _NOTABLE * shares.max()))
            where = f", in {some(names, 4)}" if names else ""
            return (
                f"{fault} its mode at {pole_text(pole, step, time_unit)}{where}; "
                f"add {fix} that mode, or take it out of the model"
            )
    return None


def pole_text(pole: complex, step: float, time_unit: float) -> str:
    pole = 1 + step * pole if step else pole * time_unit
    return f"{pole:.3g}" if pole.imag else f"{pole.real:.3g}"


def _unreachable_mode(A: Array, B: Array, step: float) -> tuple[complex, Array] | None:
    """The rightmost pole that B does not reach, unless it is stable, and each state's share."""
    size = float(np.linalg.norm(A)) or 1.0
    tolerance = _NEGLIGIBLE * len(A)
    rest = _unreachable_space(A / size, B, tolerance)
    if not rest.size:
        return None
    M = rest.T @ A @ rest / size
    poles = np.linalg.eigvals(M)
    step *= size
    rightmost = complex(poles[np.lexsort((poles.imag, growth(poles, step)))[-1]])
    # Name the origin, or a point on the edge, if the pole is there but for round-off.
    edge = (np.exp(1j * np.angle(1 + step * rightmost)) - 1) / step if step else 1j * rightmost.imag
    for pole in (0j, complex(edge), rightmost):
        if abs(pole - rightmost) <= _SPLIT and (
            pole != rightmost or growth(poles, step).max() >= 0
        ):
            U, values, _ = np.linalg.svd(M - pole * np.eye(len(M)))
            if values[-1] <= tolerance:
                return pole * size, abs(rest @ U[:, -1])
    return None


def _unreachable_space(A: Array, B: Array, tolerance: float) -> Array:
    """An orthonormal basis of what is orthogonal to B, A B, A A B, and so on."""
    lengths = np.linalg.norm(B, axis=0)
    reached = B[:, :0]
    new = B / np.where(lengths > 0, lengths, 1)
    while new.size and reached.shape[1] < len(A):
        for _ in range(2):  # once leaves round-off of the size of what was removed
            new = new - reached @ (reached.T @ new)
        U, values, _ = np.linalg.svd(new, full_matrices=False)
        found = U[:, values > tolerance]
        reached = np.hstack([reached, found])
        new = A @ found
    return np.linalg.qr(reached, mode="complete")[0][:, reached.shape[1] :]
