"""A grid, reduced to its machines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pypower.case39 import case39
from scipy import sparse
from scipy.sparse.linalg import splu

from .._numerics.support.arrays import Array, as_array
from .._numerics.support.runtime import numerics
from .case_files import opened, tables_of
from .circuit import Circuit, refuse_islands
from .machine_values import as_series, by_bus, by_row, is_column, keyed_by_bus
from .matpower import matpower_circuit
from .network import PowerNetwork
from .pandapower_nets import is_pandapower, pandapower_circuit

_MOST_MACHINES = 12_000  # the result is dense; the case of 70,000 buses has 5,900
_COLUMNS = 64  # solved for at once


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


def power_network(
    case: Any, inertia: Any, damping: Any, *, operating_point: bool = False, reactance: Any = None
) -> PowerNetwork:
    """Kron-reduce a grid of up to 100,000 buses to the buses that have a generator.

    By default the susceptances are the imaginary part of the reduced bus admittance matrix: lines,
    charging, taps and shunts, without loads or phase shifts. What is out of service is left out.

    Parameters
    ----------
    case : path, mapping, CaseFrames or pandapowerNet
        A MATPOWER ``.m`` or ``.mat`` file, which is read and never run; its tables in a workbook
        or a folder of CSV files; a PYPOWER case; what ``scipy.io.loadmat`` returns; or
        pandapower's JSON or Excel file. A pandapower net's generators are its ``ext_grid`` rows
        and then its ``gen`` rows.
    inertia, damping : float, sequence, mapping or Series
        One value for every generator bus; one for each such bus; one for each generator, as in a
        column of their table, which are added up by bus; or values by bus number. In per unit, an
        inertia is ``2 H / omega``.
    operating_point : bool
        Linearise at the solved power flow, with each load as a constant admittance.
    reactance : float, sequence, mapping or Series, optional
        Put each machine behind this transient reactance, in per unit of the case's base. One
        number applies to each generator, and those on one bus are in parallel.

    Returns
    -------
    PowerNetwork
        Its buses are in the order in which the generators' table first names them.

    Examples
    --------
    >>> from pypower.case57 import case57
    >>> rs.power_network(case57(), inertia=4, damping=5).buses
    (1, 2, 3, 6, 8, 9, 12)
    """
    if np.ndim(operating_point) or operating_point not in (False, True):
        raise TypeError(f"operating_point is {operating_point!r}; pass True or False")
    with numerics():
        circuit = _circuit(opened(case))
        refuse_islands(circuit)
        machines = _Machines(circuit)
        inertia, damping = machines.values(inertia, "inertia"), machines.values(damping, "damping")
        x = machines.values(0 if reactance is None else reactance, "reactance", parallel=True)
        K = _synchronising(circuit, machines.nodes, x, operating_point)
    skew = (K - K.T) / 2 if operating_point else None
    return PowerNetwork(machines.buses, (K + K.T) / 2, inertia, damping, skew=skew)


def _circuit(case: Any) -> Circuit:
    if is_pandapower(case):
        return pandapower_circuit(case)
    frame = case.get("gen") if isinstance(case, Mapping) else getattr(case, "gen", None)
    return matpower_circuit(tables_of(case), frame if hasattr(frame, "iloc") else None)


class _Machines:
    """The generators in service, merged where they share a node."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._used = circuit.nodes >= 0
        nodes, first, place = np.unique(circuit.nodes[self._used], True, True)
        if len(nodes) > _MOST_MACHINES:
            raise ValueError(
                f"case has {len(nodes)} generator buses, over the limit of {_MOST_MACHINES}; "
                "reduce the grid"
            )
        order = np.argsort(first)
        self.nodes = nodes[order]
        self._place = np.argsort(order)[place]
        self.buses = tuple(circuit.buses[self._used][first[order]].tolist())

    def values(self, given: Any, name: str, *, parallel: bool = False) -> Array:
        """One for each node. Those of its generators add up, or with `parallel` their inverses."""
        array, place = self._placed(given, name, each=parallel)
        if not parallel:
            return np.bincount(place, array)
        if array.min() < 0:
            raise ValueError(f"{name} has a negative value; make every value zero or more")
        return 1 / np.bincount(place, 1 / array)

    def _placed(self, given: Any, name: str, *, each: bool) -> tuple[Array, Array]:
        """The values, and the node of each. With `each`, one number stands for every generator."""
        circuit, used, place = self._circuit, self._used, self._place
        series = as_series(given)
        if series is not None and is_column(series, circuit.table):
            return by_row(series, name, circuit.table, used), place
        keyed = keyed_by_bus(given, name)
        if keyed is not None:
            if series is not None:
                self._refuse_row_numbers(series.index, name)
            # A closed switch may join the buses of two generators.
            nodes = dict(zip(circuit.buses[used].tolist(), place, strict=True))
            nodes = {bus: k for bus, k in nodes.items() if bus in keyed or bus in self.buses}
            array = by_bus(keyed, name, tuple(nodes), circuit.buses.tolist())
            return array, np.array(list(nodes.values()))
        array = as_array(given, name).ravel()
        if array.size == len(used):
            return array[used], place
        if array.size == circuit.running.sum():
            return array[used[circuit.running]], place
        if array.size == len(place) or (each and array.size == 1):
            return np.resize(array, len(place)), place
        return by_bus(array, name, self.buses), np.arange(len(self.buses))

    def _refuse_row_numbers(self, index: Any, name: str) -> None:
        """An unnamed index that counts the generators, and is not their buses, could be either."""
        buses = self._circuit.buses
        counts_rows = any(index.tolist() == list(range(k, k + len(buses))) for k in (0, 1))
        if index.name is None and counts_rows and not index.isin(buses).all():
            raise ValueError(
                f"{name} has an index that may count generators or buses; pass {name}.to_numpy() "
                f"for one value to a generator, or {name}.to_dict() for values by bus"
            )


def _synchronising(circuit: Circuit, nodes: Array, x: Array, solved: bool) -> Array:
    """How much each machine's power falls as each other's angle rises."""
    Y = circuit.Y
    E = np.ones(len(nodes), complex)
    if solved:
        Y, V, power = circuit.solve()
        Y = Y + sparse.diags((power / V).conj() / V - (Y @ V) / V)
        E = V[nodes] + 1j * x * (power / V).conj()[nodes]
    behind = np.flatnonzero(x)
    if len(behind):  # each of these machines gets a node of its own
        size = Y.shape[0]
        count = len(behind)
        ends = sparse.identity(size + count, format="csr")
        joins = ends[nodes[behind]] - ends[size:]
        Y = sparse.block_diag([Y, sparse.csr_matrix((count, count))])
        Y = Y + joins.T @ sparse.diags(1 / (1j * x[behind])) @ joins
        nodes = nodes.copy()
        nodes[behind] = size + np.arange(count)

    Y = sparse.csr_matrix(Y)
    rest = np.setdiff1d(np.arange(Y.shape[0]), nodes)
    K = np.empty((len(nodes),) * 2)
    own = Y[nodes][:, nodes].tocsc()
    out = Y[nodes][:, rest]
    into = Y[rest][:, nodes].tocsc()
    try:
        inner = splu(Y[rest][:, rest].tocsc()) if len(rest) else None
    except RuntimeError:
        raise ValueError(
            "case has load buses whose admittance matrix is singular; "
            "check the reactances of their branches and shunts"
        ) from None
    for start in range(0, len(nodes), _COLUMNS):
        part = slice(start, start + _COLUMNS)
        reduced = own[:, part].toarray()
        if inner:
            reduced -= out @ inner.solve(into[:, part].toarray())
        K[:, part] = (E.conj()[:, None] * reduced * E[part]).imag
    return K
