"""Making every state visible to the search.

The deviation does not feel the modes that d cannot excite or z cannot see. Left alone, the search
would let those drift to the imaginary axis, and let the entries that act on them grow without
limit. So its H2 term has a faint disturbance on every state, and a faint look at each
state and control.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._analysis.loops.search_forms import observed
from ..._analysis.scaled_loop import Loop
from ..._numerics.matrices.scaling import typical_rate
from ..._numerics.support.arrays import Array
from ..._numerics.systems.equations import lyapunov
from ..._numerics.systems.time_domain import advanced


@dataclass(frozen=True)
class _Exposure:
    """How faint the added inputs and outputs are."""

    share: float = 1e-5  # of the reference's squared H2 norm, for the inputs and for the outputs
    control_weight: float = 3  # beside the states that a control moves
    least_reach: float = 1e-4  # of the median: what a state counts as reaching, at least
    round_off: float = 1e-12  # of the largest reach
    hidden_variance: float = 300  # times the usual, along a hidden marginal mode


_SETTINGS = _Exposure()


def first_order_cost(loop: Loop, Q: Array) -> Array:
    """How the state prices a control error; Q is the reference's observability Gramian."""
    (A, B, C, D), ports = loop.around_reference, loop.ports
    return advanced(A.T, Q @ B[:, ports.u], loop.step) + C[ports.z].T @ D[ports.z, ports.u]


def is_optimal(loop: Loop, Q: Array) -> bool:
    """Whether the reference is the H2-optimal state feedback."""
    residual, QB = first_order_cost(loop, Q), Q @ loop.around_reference.B[:, loop.ports.u]
    return bool((np.linalg.norm(residual, axis=0) <= 1e-6 * np.linalg.norm(QB, axis=0)).all())


def _evened(rows: Array, gramian: Array, total: float) -> Array:
    """The rows, scaled so that each has an equal part of a squared H2 norm of `total`."""
    squares = (rows @ gramian * rows).sum(axis=1)
    felt = squares > _SETTINGS.round_off * (abs(rows) @ abs(gramian) * abs(rows)).sum(axis=1)
    return rows[felt] * np.sqrt(total / max(len(rows), 1) / squares[felt])[:, None]


def exposed(loop: Loop, square: float) -> Loop:
    """The loop with those inputs and outputs, each of which adds the same to `square`."""
    (n, m), form, C = loop.Bu.shape, loop.reference.form, loop.reference.C
    share = _SETTINGS.share * square / n

    def sizes(gramian: Array, balance: Array) -> Array:
        reach = abs(gramian.diagonal()) * balance**2
        reached = reach[reach > _SETTINGS.round_off * reach.max()]
        floor = _SETTINGS.least_reach * float(np.median(reached)) if reach.any() else 1
        return np.diag(np.sqrt(share / np.maximum(reach, floor)) * balance)

    Q = lyapunov(form.transposed, C.T @ C)
    # The uncertainty amplifies what reaches it, so v and w must feel as little as z and d do.
    (_, B, outputs, direct), ports = loop.around_reference, loop.ports
    P, varying = lyapunov(form, B[:, ports.d] @ B[:, ports.d].T), ~loop.channels.constant
    E = _evened(outputs[ports.v][varying[loop.channels.of_row]], P, square)
    D = _evened(B[:, ports.w].T[varying[loop.channels.of_column]], Q, square).T
    Bd = sizes(Q + lyapunov(form.transposed, E.T @ E) if len(E) else Q, loop.balance)
    along_hidden = _along_hidden_modes(loop, P, Bd)
    if is_optimal(loop, Q) and direct[ports.z, ports.u].any(axis=0).all():
        # z already sees each control's error.
        return observed(loop, np.hstack([Bd, along_hidden]), C[:0], np.zeros((0, m)))
    P = P + lyapunov(form, Bd @ Bd.T + D @ D.T)
    look, KC = sizes(P, 1 / loop.balance), loop.K_ref @ loop.Cy
    # A control weighs as much as the states that it moves, but no more than its usual size allows.
    moved = np.linalg.norm(look @ loop.Bu, axis=0) / typical_rate(loop.reference.A)
    usual = abs((KC @ P * KC).sum(axis=1))
    effort = np.minimum(moved, np.sqrt(share * n / m / np.where(usual > 0, usual, 1e-300)))
    Cz = np.vstack([look, np.zeros((m, n))])
    Dzu = np.vstack([np.zeros((n, m)), _SETTINGS.control_weight * np.diag(effort)])
    return observed(loop, np.hstack([Bd, along_hidden]), Cz, Dzu)


def _along_hidden_modes(loop: Loop, P: Array, Bd: Array) -> Array:
    """Strong disturbances along the hidden modes, so that a gain learns to leave them alone."""
    V, modes = loop.hidden_directions, loop.source.hidden_modes
    if V is None or modes is None or not modes.y.any():
        return P[:, :0]
    Cy = loop.Cy[modes.y.any(axis=1)]
    P = P + lyapunov(loop.reference.form, Bd @ Bd.T)
    own = np.trace(Cy @ lyapunov(loop.reference.form, V @ V.T) @ Cy.T)
    return V * np.sqrt(_SETTINGS.hidden_variance * np.trace(Cy @ P @ Cy.T) / own)
