"""Swing-equation models of power networks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._models.uncertain.uncertainty import Uncertainty
from .._numerics.support.arrays import Array, as_array, as_matrix, as_number, one_of
from .._numerics.support.tables import Table, Tabular, some
from .machine_values import by_bus

_ANGLES = ("absolute", "relative")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PowerNetwork(Tabular):
    """Generators and the susceptances between them, in per unit.

    Parameters
    ----------
    buses : sequence of int
        One bus number for each generator.
    susceptance : array_like, shape (N, N)
        Symmetric. Its diagonal plays no part, and is stored as zero.
    inertia, damping : float, sequence or mapping
        One value for all generators, one for each, or a mapping from bus to value.
    skew : array_like, shape (N, N), optional
        Added to `susceptance` in the swing equations. At an operating point, losses make the pull
        of one machine on another differ from the pull back.

    Examples
    --------
    >>> net = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], inertia=[4, 3], damping=2)
    >>> net.buses, net.damping.tolist()
    ((1, 2), [2.0, 2.0])
    """

    buses: tuple[int, ...]
    susceptance: Array
    inertia: Array
    damping: Array
    skew: Array | None = None

    def __init__(
        self, buses: Any, susceptance: Any, inertia: Any, damping: Any, *, skew: Any = None
    ) -> None:
        buses = tuple(
            _bus_number(bus, "buses") for bus in as_array(buses, "buses").ravel().tolist()
        )
        if len(set(buses)) != len(buses):
            raise ValueError("buses repeats a number; merge the generators that share a bus")
        b = as_matrix(susceptance, "susceptance")
        size = len(buses)
        if b.shape != (size, size):
            raise ValueError(f"susceptance has shape {b.shape}; make it {size} x {size}, by bus")
        if abs(b - b.T).max() > 1e-8 * abs(b).max():
            raise ValueError("susceptance is not symmetric; pass (b + b.T) / 2")
        b = (b + b.T) / 2
        np.fill_diagonal(b, 0)
        inertia, damping = by_bus(inertia, "inertia", buses), by_bus(damping, "damping", buses)
        if inertia.min() <= 0:
            raise ValueError("inertia has a value of zero or less; make every value positive")
        if damping.min() < 0:
            raise ValueError("damping has a negative value; make every value zero or more")
        skew = None if skew is None else as_matrix(skew, "skew")
        if skew is not None and skew.shape != b.shape:
            raise ValueError(f"skew has shape {skew.shape}; make it {size} x {size}, by bus")
        self.__dict__.update(
            buses=buses, susceptance=b, inertia=inertia, damping=damping, skew=skew
        )

    def _table(self) -> Table:
        columns = self.inertia, self.damping, self.susceptance.sum(axis=1)
        rows = [
            (str(bus), *(f"{column[i]:.4g}" for column in columns))
            for i, bus in enumerate(self.buses)
        ]
        header = ("bus", "inertia", "damping", "total susceptance")
        return Table(f"PowerNetwork: {len(rows)} generators", [header, *rows])


def _bus_number(value: Any, name: str) -> int:
    number = as_array(value, name)
    if isinstance(value, bool) or number.size != 1 or number.item() % 1:
        raise ValueError(f"{name} is {value!r}; pass a whole number")
    return int(number.item())


def require_network(net: Any) -> None:
    if not isinstance(net, PowerNetwork):
        raise TypeError(f"net is a {type(net).__name__}; pass a PowerNetwork, as from ieee39()")


def link_ends(net: PowerNetwork, bus1: Any, bus2: Any) -> tuple[int, int]:
    """The positions of a link's two generators."""
    require_network(net)
    ends = []
    for name, bus in (("bus1", bus1), ("bus2", bus2)):
        number = _bus_number(bus, name)
        if number not in net.buses:
            choices = some([str(known) for known in net.buses], 12)
            raise ValueError(f"{name} is {number}, which has no generator; pass one of {choices}")
        ends.append(net.buses.index(number))
    if ends[0] == ends[1]:
        raise ValueError(f"bus1 and bus2 are both {bus1}; pass the two ends of a link")
    return ends[0], ends[1]


def is_linked(net: PowerNetwork) -> Array:
    """Which pairs of generators have a susceptance that is more than round-off."""
    return abs(net.susceptance) > 1e-12 * abs(net.susceptance).max()


def swing_model(net: PowerNetwork, *, angles: str = "absolute") -> ct.StateSpace:
    """The linear swing equations, ``M theta'' + D theta' + L theta = u``.

    Parameters
    ----------
    net : PowerNetwork
        Gives the inertias M, the dampings D and the Laplacian L of the susceptances.
    angles : {"absolute", "relative"}
        Relative angles are differences from the first bus's, which then has none. No gain on
        them needs a common clock.

    Returns
    -------
    StateSpace
        States and outputs ``[theta; omega]``, and one input for each generator, named by bus.

    Examples
    --------
    >>> sys = rs.swing_model(rs.ieee39())
    >>> sys.nstates, sys.input_labels[1], sys.output_labels[2]
    (20, 'u_31', 'theta_32')
    """
    require_network(net)
    one_of(angles, "angles", _ANGLES)
    size = len(net.buses)
    M = net.inertia[:, None]
    first = int(angles == "relative")
    b = net.susceptance if net.skew is None else net.susceptance + net.skew
    L = np.diag(b.sum(axis=1)) - b
    one = np.eye(size)
    moves = (one - first * one[0])[first:]
    zero = np.zeros((size - first, size))
    A = np.block([[zero[:, first:], moves], [-L[:, first:] / M, -np.diag(net.damping) / M]])
    states = [f"{kind}_{bus}" for kind in ("theta", "omega") for bus in net.buses][first:]
    inputs = [f"u_{bus}" for bus in net.buses]
    B = np.vstack([zero, one / M])
    return ct.ss(A, B, np.eye(len(A)), 0, dt=0, states=states, inputs=inputs, outputs=states)


def link_uncertainty(
    net: PowerNetwork,
    bus1: int,
    bus2: int,
    rel: float,
    *,
    on: str = "angle",
    radius: str = "link",
    constant: bool = False,
    angles: str = "absolute",
) -> Uncertainty:
    """The uncertainty of one link's susceptance, for `swing_model`.

    Parameters
    ----------
    net : PowerNetwork
        The network.
    bus1, bus2 : int
        The bus numbers at the link's ends.
    rel : float
        The relative uncertainty: 0.3 for plus or minus 30 %.
    on : {"angle", "speed"}
        What the susceptance multiplies. Physically it is the angles; the matrix printed in the
        paper, which is behind its results, picks the speeds.
    radius : {"link", "bus"}
        What `rel` is a fraction of: the link's own susceptance, or the smaller of the two buses'
        total susceptances. The second also serves pairs with no direct susceptance.
    constant : bool
        The susceptance does not vary in time, which allows far tighter bounds.
    angles : {"absolute", "relative"}
        As in `swing_model`.

    Returns
    -------
    Uncertainty
        Its scalar Delta is the change in the susceptance.

    Examples
    --------
    >>> round(rs.link_uncertainty(rs.ieee39(), 31, 32, 0.3).rho, 3)
    3.152
    """
    i, j = link_ends(net, bus1, bus2)
    rel = as_number(rel, "rel")
    one_of(on, "on", ("angle", "speed"))
    one_of(angles, "angles", _ANGLES)
    one_of(radius, "radius", ("link", "bus"))
    if radius == "link" and not is_linked(net)[i, j]:
        raise ValueError(
            f'bus1 and bus2 ({bus1} and {bus2}) have no direct susceptance; pass radius="bus" '
            "to take rel as a fraction of the smaller total susceptance"
        )
    b = net.susceptance
    base = abs(b[i, j]) if radius == "link" else min(abs(b[i].sum()), abs(b[j].sum()))
    zero, ends = np.zeros(len(b)), np.zeros(len(b))
    ends[[i, j]] = 1, -1
    D = np.concatenate([zero, -ends / net.inertia])
    EA = np.concatenate([ends, zero] if on == "angle" else [zero, ends])
    if angles == "relative":
        D = D[1:]
        EA = EA[1:]
    return Uncertainty(
        D, EA, rho=rel * base, name=f"b_{net.buses[i]}_{net.buses[j]}", constant=constant
    )


def link_counts(X: Any) -> Array:
    """How many entries of a square gain serve each pair of nodes: the paper's f(X).

    Parameters
    ----------
    X : array_like, shape (N, N)
        For instance the angle half of a swing model's gain.

    Returns
    -------
    ndarray of int
        Entry (i, j) counts the non-zeros among ``X[i, i]``, ``X[i, j]``, ``X[j, i]`` and
        ``X[j, j]``. The diagonal is zero.

    Examples
    --------
    >>> rs.link_counts([[1.5, 0.2], [0, 0]]).tolist()
    [[0, 2], [2, 0]]
    """
    used = (as_matrix(X, "X") != 0).astype(int)
    if len(used) != used.shape[1]:
        raise ValueError(f"X has shape {used.shape}; pass a square block, such as K[:, :len(K)]")
    counts = used + used.T + used.diagonal() + used.diagonal()[:, None]
    np.fill_diagonal(counts, 0)
    return counts
