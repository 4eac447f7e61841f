"""The trusted proof that no pole lies in a region: its boundary takes the imaginary axis's place.

The proof follows the poles along two paths, on neither of which one may touch the boundary.

1. From a Schur form, whose poles are known and lie outside, to the nominal A. Both are in one
   ball, and `BoundaryResponse` clears all of it. No eigenvector is needed, so poles may repeat.
   Where the poles are well apart, Gershgorin's discs spare this step.
2. From there to any parameters and delays. The cells show that ``I - N(s) Delta`` is regular all
   along the boundary, infinity included. The caller has proved that the poles stay stable.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..._models.scaled.channels import Channels
from ..._models.scaled.kinds import DELAY, Delay
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices import balls
from ..._numerics.matrices.balls import Ball
from ..._numerics.matrices.scaling import EPS
from ..._numerics.matrices.state_space import Matrices, reached
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_scales import poles_of, real_schur
from .band_cells import BandCells
from .boundary_response import BoundaryResponse
from .goals import Goal
from .regions import Curve, Fast, Region, as_poles
from .response import Unproved
from .sectors import Sectors

_ROUND_OFF = 1e-13  # covers that of a pole's logarithm, and of its distance from a region
_LARGEST_EXPONENT = 200  # of a delay's gain


def in_schur_basis(system: System) -> System:
    """The path from w to v, where A is a ball around a real Schur form.

    Each group of states that act on each other has a form of its own. So the equal poles of a
    cascade, such as a string of like vehicles, are not spread by round-off.
    """
    A, B, C, D = system.feedback_path().balls
    groups = cascade(A.size > 0)
    forms = [real_schur(A.mid[np.ix_(group, group)]) for group in groups]
    inverses = [balls.solve(balls.exact(U), np.eye(len(U))) for _, U in forms]
    order = np.concatenate(groups)
    U = block_diag(*(U for _, U in forms))
    inverse = Ball(block_diag(*(M.mid for M in inverses)), block_diag(*(M.rad for M in inverses)))
    A = inverse @ A[np.ix_(order, order)] @ U
    is_own = block_diag(*(np.ones(T.shape) for T, _ in forms)) > 0
    T = np.triu(np.where(is_own, block_diag(*(T for T, _ in forms)), A.mid), -1)
    if not _is_standard(T):
        raise Unproved
    A = Ball(T, (A - T).size)
    matrices = Matrices(A, inverse @ B[order], C[:, order] @ U, D)
    return System.of(matrices, system.channels, system.step, np.eye(len(T)))


def cascade(links: Array) -> list[Array]:
    """The strongly connected groups of states, in an order that makes A block triangular."""
    count, labels = connected_components(links, connection="strong")
    groups = [labels == label for label in range(count)]
    groups.sort(key=lambda group: reached(links, group).sum())
    return [np.flatnonzero(group) for group in groups]


def _is_standard(T: Array) -> bool:
    """Whether each block on the diagonal is a number or a complex pair, as `poles_of` needs."""
    k = np.flatnonzero(T.diagonal(-1))
    are_pairs = (T[k, k] == T[k + 1, k + 1]) & (T[k, k + 1] * T[k + 1, k] < 0)
    return bool(are_pairs.all() and (np.diff(k) > 1).all())


def is_nominally_clear(system: System, region: Region) -> bool:
    """Whether it is proved that A has no stable pole in the region. See `in_schur_basis`."""
    if region.holds(as_poles(poles_of(system.A), region.step)).any():
        return False
    if _discs_are_clear(system.balls.A, region):
        return True
    no_ports = system.balls.part(slice(0), slice(0))
    try:
        BoundaryResponse(no_ports, region.boundary(closed=True), region.step)
    except Unproved:
        return False
    return True


def _discs_are_clear(A: Ball, region: Region) -> bool:
    """Whether Gershgorin's discs in the basis of the eigenvectors all miss the region.

    That settles most loops for the work of one piece of a boundary, unless their poles coalesce.
    """
    centres, V = np.linalg.eig(A.mid)
    step = region.step
    with np.errstate(all="ignore"):
        radii = balls.solve(balls.exact(V), A @ V - balls.exact(V) * centres).size.sum(axis=1)
        radii = 1.001 * radii + _ROUND_OFF * abs(centres)
        if step:  # the logarithm's slope is at most 1 / |z| on a disc; NaN if that holds z = 0
            least = abs(1 + step * centres) - step * radii
            radii = 1.001 * radii / np.where(least > 0, least, np.nan)
    poles = as_poles(centres, step)
    room = radii + _ROUND_OFF * abs(poles)
    return bool(np.isfinite(room).all() and not region.holds(poles, room).any())


def robust_boundary(system: System, region: Region) -> list[Curve]:
    """What the cells must clear. A sampled delay grows through fractions of a sample."""
    is_late = bool(len(system.channels.delays))
    if is_late and isinstance(region, Fast):
        raise Unproved
    return region.boundary(closed=is_late and bool(region.step))


class BoundaryCells(BandCells):
    """Cells on a region's boundary, for a system from `in_schur_basis` with only constant blocks.

    Off the imaginary axis, a delay's factor ``exp(-s tau)`` is a phase times a real gain. Each is a
    block of its own. The gains' axes come before the delays', and are not used: both blocks follow
    from the cell's band and its share of the delay.
    """

    response: BoundaryResponse

    def __init__(self, system: System, region: Region, edges: Array | None = None) -> None:
        self._curves, self._region = robust_boundary(system, region), region
        self.links = len(system.channels.delays)
        super().__init__(_with_gains(system), Goal.STABILITY, np.zeros(0), edges=edges)

    def _new_response(
        self, matrices: Matrices, channels: Channels, edges: Array | None
    ) -> BoundaryResponse:
        return BoundaryResponse(matrices, self._curves, self._region.step, edges)

    def _sectors(self, pieces: list[int], bands: Array, boxes: Array) -> Sectors:
        links = self.links
        if not links:
            return Sectors.of(boxes, np.zeros((len(boxes), 0, 2)), np.zeros(len(boxes), bool))
        extents = np.array(list(map(self.response.extent, pieces, bands)))
        decays, omega = extents[:, 0], extents[:, 1]
        longest = self.delays[:links, None]
        delays = boxes[:, -links:] * longest
        exponents = (decays[:, None, :, None] * delays[:, :, None, :]).reshape(-1, links, 4)
        if exponents.max() > _LARGEST_EXPONENT:
            raise Unproved
        gains = np.expm1(np.stack([exponents.min(axis=2), exponents.max(axis=2)], axis=2))
        boxes = boxes.copy()
        boxes[:, -2 * links : -links] = gains + (1e-12 * abs(gains) + EPS) * np.array([-1, 1])
        # The gain ties a share to one delay, so the phases must be that delay's, however large.
        is_far = omega[:, 1] == np.inf
        boxes[:, -links:] = delays * np.where(is_far[:, None], 0, omega)[:, None]
        return Sectors.of(boxes, np.ones(delays.shape), is_far)


def _with_gains(system: System) -> System:
    """The system with two blocks for each delay, and without a step: the region holds that.

    ::

        w_phase = (phase - 1) v,    w_gain = (gain - 1) (v + w_phase),    w = w_gain + w_phase
    """
    channels, matrices = system.channels, system.balls
    is_late = channels.are(DELAY)
    sizes = np.bincount(channels.of_row, minlength=channels.count)[is_late]
    k = int(sizes.sum())
    if k:
        rows, columns = (np.append(np.arange(n), np.arange(n - k, n)) for n in matrices.D.shape)
        matrices = matrices.part(rows, columns)
        through = np.zeros(matrices.D.shape)
        through[-2 * k : -k, -k:] = np.eye(k)
        matrices = matrices._replace(D=matrices.D + through)
        delays = [source for source in channels.acting if isinstance(source, Delay)]
        channels = channels.with_delays(delays, sizes.tolist())
    return System.of(matrices, channels, 0.0, system.basis)
