"""Power networks from cases in MATPOWER's format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pypower.case39 import case39
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, T_BUS
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE
from pypower.idx_gen import GEN_BUS, GEN_STATUS
from pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._numerics.arrays import Array, as_array, as_number
from .._numerics.tables import some
from .network import PowerNetwork


def ieee39() -> PowerNetwork:
    """The IEEE 39-bus New England network, reduced to its ten generators.

    Returns
    -------
    PowerNetwork
        Buses 30 to 39, with PYPOWER's case39 for the lines and the inertias and dampings that
        Arastoo and Bahavarnia use. Their generators 2 and 3 are buses 31 and 32.

    Examples
    --------
    >>> net = rs.ieee39()
    >>> net.buses[1:3], round(float(net.susceptance[1, 2]), 3)
    ((31, 32), 10.506)
    """
    inertia = [4, 3, 2.5, 4, 2, 3.5, 3, 2.5, 2, 6]
    damping = [5, 4, 4, 6, 3.5, 3, 7.5, 4, 6.5, 5]
    return power_network(case39(), inertia, damping)


def power_network(case: Any, inertia: Any, damping: Any) -> PowerNetwork:
    """Kron-reduce a MATPOWER or PYPOWER case to the buses that have a generator.

    The susceptances are the imaginary part of the reduced bus admittance matrix: lines, charging,
    taps and shunts, without loads. Whatever is out of service is left out.

    Parameters
    ----------
    case : mapping
        With the keys ``baseMVA``, ``bus``, ``gen`` and ``branch``. The struct that
        ``scipy.io.loadmat`` returns for a saved case also works.
    inertia, damping : float, sequence or mapping
        One value for every generator bus; one for each such bus; one for each generator, which
        are added up by bus; or a mapping from bus number to value.

    Returns
    -------
    PowerNetwork
        Its buses are in the order in which the ``gen`` table first names them.

    Examples
    --------
    >>> from pypower.case57 import case57
    >>> rs.power_network(case57(), inertia=4, damping=5).buses
    (1, 2, 3, 6, 8, 9, 12)
    """
    base = as_number(_field(case, "baseMVA"), 'case["baseMVA"]', positive=True)
    bus = _table(case, "bus", [BUS_I, BUS_TYPE, GS, BS])
    gen = _table(case, "gen", [GEN_BUS, GEN_STATUS])
    branch = _table(case, "branch", [*range(5), *range(8, BR_STATUS + 1)])
    if len(np.unique(bus[:, BUS_I])) != len(bus):
        raise ValueError('case["bus"] repeats a bus number; give each bus one row')
    for name, named in (("gen", gen[:, GEN_BUS]), ("branch", branch[:, [F_BUS, T_BUS]])):
        if len(unknown := np.setdiff1d(named, bus[:, BUS_I])):
            raise ValueError(f'case["{name}"] names bus {unknown[0]:g}; add it to case["bus"]')

    bus = bus[bus[:, BUS_TYPE] != NONE]
    bus = bus[np.argsort(bus[:, BUS_I])]
    numbers = bus[:, BUS_I].astype(int)
    running = (gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], numbers)
    if not running.any():
        raise ValueError('case["gen"] has no generator in service; set the status of some to 1')
    buses = list(dict.fromkeys(gen[running, GEN_BUS].astype(int).tolist()))
    connected = np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1)
    branch = branch[(branch[:, BR_STATUS] > 0) & connected]
    if not branch[:, [BR_R, BR_X]].any(axis=1).all():
        raise ValueError('case["branch"] has a branch of zero impedance; merge its two buses')

    # makeYbus wants the buses numbered from zero.
    bus[:, BUS_I] = np.arange(len(bus))
    branch[:, [F_BUS, T_BUS]] = np.searchsorted(numbers, branch[:, [F_BUS, T_BUS]])
    branch[:, BR_STATUS] = 1
    _refuse_islands(numbers, branch)
    reduced = _kron_reduce(makeYbus(base, bus, branch)[0], np.searchsorted(numbers, buses)).imag

    def by_bus(values: Any, name: str) -> Any:
        if isinstance(values, Mapping):
            return values
        array = as_array(values, name).ravel()
        if array.size == len(gen):
            array = array[running]
        if array.size == running.sum():
            return (gen[running, GEN_BUS] == np.array(buses)[:, None]) @ array
        return array

    # Only a phase shifter makes the reduced matrix asymmetric.
    susceptance = (reduced + reduced.T) / 2
    return PowerNetwork(buses, susceptance, by_bus(inertia, "inertia"), by_bus(damping, "damping"))


def _field(case: Any, key: str) -> Any:
    try:
        value = case[key]
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(
            f'case has no "{key}"; pass a MATPOWER-format case, such as pypower.case57.case57()'
        ) from None
    while isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        value = value.item()  # loadmat wraps each field of a struct
    return value


def _table(case: Any, key: str, used: list[int]) -> Array:
    """A copy of one table. Limits in the columns that are not used may be infinite."""
    name = f'case["{key}"]'
    table = np.atleast_2d(as_array(_field(case, key), name, infinite=True))
    if table.ndim != 2 or table.shape[1] <= max(used):
        raise ValueError(f"{name} has shape {table.shape}; give it {max(used) + 1} columns or more")
    as_array(table[:, used], name)
    return table


def _refuse_islands(numbers: Array, branch: Array) -> None:
    ends = branch[:, F_BUS].astype(int), branch[:, T_BUS].astype(int)
    graph = sparse.coo_matrix((np.ones(len(branch)), ends), shape=(len(numbers),) * 2)
    count, island = connected_components(graph, directed=False)
    if count > 1:
        cut_off = numbers[island != np.bincount(island).argmax()]
        raise ValueError(
            f"case splits into {count} islands: no branch in service joins bus "
            f"{some([str(number) for number in cut_off])} to the rest; put a branch back, "
            f"or mark those buses as isolated (type {NONE})"
        )


def _kron_reduce(Y: Any, kept: Array) -> Array:
    Y = sparse.csr_matrix(Y)
    rest = np.setdiff1d(np.arange(Y.shape[0]), kept)
    reduced = Y[kept][:, kept].toarray()
    if len(rest):
        try:
            inner = splu(Y[rest][:, rest].tocsc())
        except RuntimeError:
            raise ValueError(
                "case has load buses whose admittance matrix is singular; "
                "check the reactances of their branches and shunts"
            ) from None
        reduced -= Y[kept][:, rest] @ inner.solve(Y[rest][:, kept].toarray())
    return reduced
