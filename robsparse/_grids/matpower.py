"""The circuit of a case in MATPOWER's format, and its power flow."""

from __future__ import annotations

from typing import Any

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE, PD, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, VG
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._numerics.matrices.scaling import EPS
from .._numerics.support.arrays import Array, as_array, as_number
from .._numerics.support.errors import warn
from .._numerics.support.runtime import no_warnings
from .circuit import Circuit, Flow, refuse_size, unsolved

_DC_STATUS = 2  # the column of a DC line's status
_MISMATCH = 1e-8  # in per unit, where round-off allows it


def matpower_circuit(tables: dict[str, Any], frame: Any = None) -> Circuit:
    """The circuit in these tables. `frame` is the generators' table in pandas, if there is one."""
    base = as_number(tables["baseMVA"], 'case["baseMVA"]', positive=True)
    bus = _table(tables, "bus", [BUS_I, BUS_TYPE, GS, BS])
    refuse_size(len(bus))
    gen = _table(tables, "gen", [GEN_BUS, GEN_STATUS])
    branch = _table(tables, "branch", [*range(5), *range(8, BR_STATUS + 1)])
    if len(np.unique(bus[:, BUS_I])) != len(bus):
        raise ValueError('case["bus"] repeats a bus number; give each bus one row')
    if ((bus[:, BUS_I] % 1 != 0) | (abs(bus[:, BUS_I]) > 2**53)).any():
        raise ValueError('case["bus"] has a bus number that is not whole; number them 1, 2, 3')
    for name, named in (("gen", gen[:, GEN_BUS]), ("branch", branch[:, [F_BUS, T_BUS]])):
        unknown = np.setdiff1d(named, bus[:, BUS_I])
        if len(unknown):
            raise ValueError(f'case["{name}"] names bus {unknown[0]:g}; add it to case["bus"]')

    _warn_of_dc_lines(tables["dcline"])

    bus = bus[bus[:, BUS_TYPE] != NONE]
    bus = bus[np.argsort(bus[:, BUS_I])]
    numbers = bus[:, BUS_I].astype(int)
    buses = gen[:, GEN_BUS].astype(int)
    running = (gen[:, GEN_STATUS] > 0) & np.isin(buses, numbers)
    is_load = gen.shape[1] > PMIN and (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0)
    machines = running & np.logical_not(is_load)
    if not machines.any():
        raise ValueError('case["gen"] has no generator in service; set the status of some to 1')
    connected = np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1)
    branch = branch[(branch[:, BR_STATUS] > 0) & connected]
    if not branch[:, [BR_R, BR_X]].any(axis=1).all():
        raise ValueError('case["branch"] has a branch of zero impedance; merge its two buses')

    # PYPOWER wants the buses numbered from zero.
    bus[:, BUS_I] = np.arange(len(bus))
    gen[:, GEN_BUS] = np.searchsorted(numbers, buses)
    branch[:, [F_BUS, T_BUS]] = np.searchsorted(numbers, branch[:, [F_BUS, T_BUS]])
    branch[:, BR_STATUS] = 1
    Y = makeYbus(base, bus, np.where(np.arange(branch.shape[1]) == SHIFT, 0, branch))[0]
    nodes = np.where(machines, gen[:, GEN_BUS], -1).astype(int)

    def solve() -> Flow:
        return _power_flow(base, bus, gen[running], branch, machines[running])

    return Circuit(Y, numbers, buses, nodes, running, solve, frame)


def _warn_of_dc_lines(table: Any) -> None:
    if table is None or not np.size(table):
        return
    rows = np.atleast_2d(table)
    if rows.shape[1] <= _DC_STATUS or (rows[:, _DC_STATUS] != 0).any():
        warn(
            'case["dcline"] has a DC line in service, which is left out, as MATPOWER does by '
            "default; to count its power, enter it as a load at each end"
        )


def _table(tables: dict[str, Any], key: str, used: list[int]) -> Array:
    """A copy of one table. The columns that are not used may hold anything."""
    name = f'case["{key}"]'
    table = tables[key]
    try:
        table = np.real_if_close(table.toarray() if sparse.issparse(table) else table)
        table = np.atleast_2d(table).astype(
            float, casting="unsafe" if np.isrealobj(table) else "no"
        )
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a table of real numbers; pass MATPOWER's matrix") from None
    if table.ndim != 2 or table.shape[1] <= max(used):
        raise ValueError(f"{name} has shape {table.shape}; give it {max(used) + 1} columns or more")
    as_array(table[:, used], name)
    return table


def _power_flow(base: float, bus: Array, gen: Array, branch: Array, machines: Array) -> Flow:
    """As MATPOWER solves it by default, with no limits on reactive power."""
    if bus.shape[1] <= VA:
        raise ValueError(f'case["bus"] has no voltages; give it {VA + 1} columns or more')
    as_array(bus[:, [PD, QD, VM, VA]], 'case["bus"]')
    as_array(gen[:, [PG, QG, VG]], 'case["gen"]')
    Y = sparse.csr_matrix(makeYbus(base, bus, branch)[0])
    at = gen[:, GEN_BUS].astype(int)
    power, others = (gen[:, PG] + 1j * gen[:, QG]) / base, -(bus[:, PD] + 1j * bus[:, QD]) / base
    np.add.at(others, at[~machines], power[~machines])
    S = others.copy()
    np.add.at(S, at[machines], power[machines])

    kinds = np.where(np.isin(np.arange(len(bus)), at), bus[:, BUS_TYPE], 0)
    if REF not in kinds:
        kinds[np.argmax(kinds == PV) if PV in kinds else at[0]] = REF
    ref, pv, pq = map(np.flatnonzero, (kinds == REF, kinds == PV, ~np.isin(kinds, (REF, PV))))
    size = bus[:, VM].copy()
    size[at] = np.where(np.isin(at, pq), size[at], gen[:, VG])
    size = np.where(size > 0, size, 1)
    stored = np.radians(bus[:, VA])
    options = ppoption(VERBOSE=0, PF_MAX_IT=30, PF_TOL=max(_MISMATCH, 100 * EPS * abs(Y).max()))
    with no_warnings():
        starts = [size * np.exp(1j * x) for x in (stored, _linear_angles(branch, S, ref, stored))]
        for start in sorted(starts, key=lambda V: np.linalg.norm(V * (Y @ V).conj() - S)):
            V, converged, _ = newtonpf(Y, S, start, ref, pv, pq, options)
            if converged:
                given = V * (Y @ V).conj() - others
                return Flow(Y, V, np.where(np.isin(np.arange(len(V)), at[machines]), given, 0))
    raise unsolved()


def _linear_angles(branch: Array, S: Array, ref: Array, stored: Array) -> Array:
    """From a flat start, a large phase shift leads Newton's method to the unstable solution."""
    ends = branch[:, [F_BUS, T_BUS]].astype(int)
    rows = np.arange(len(branch)).repeat(2)
    joins = sparse.csr_matrix(
        (np.tile([1, -1], len(ends)), (rows, ends.ravel())), (len(ends), len(S))
    )
    weights = sparse.diags(1 / np.hypot(branch[:, BR_R], branch[:, BR_X]))
    L = (joins.T @ weights @ joins).tocsr()
    angles = np.zeros(len(S))
    angles[ref] = stored[ref]
    free = np.setdiff1d(np.arange(len(S)), ref)
    forcing = S.real + joins.T @ weights @ np.radians(branch[:, SHIFT]) - L @ angles
    angles[free] = spsolve(L[free][:, free], forcing[free]) if len(free) else []
    return angles
