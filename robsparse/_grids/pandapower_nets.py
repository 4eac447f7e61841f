"""The circuit of a pandapower net. That library resolves its switches and transformers."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._numerics.runtime import no_warnings
from .case_files import from_extra
from .circuit import Circuit, Flow, islands, refuse_size, unsolved

_MACHINES = ("ext_grid", "gen")


def is_pandapower(case: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__)


def pandapower_circuit(given: Any) -> Circuit:
    refuse_size(len(given.bus))
    pandapower, net = from_extra("pandapower", "grids"), copy.deepcopy(given)
    to_ppc = from_extra("pandapower.converter.pypower", "grids").to_ppc
    admittances = from_extra("pandapower.pypower.makeYbus", "grids").makeYbus
    columns = from_extra("pandapower.pypower.idx_brch", "grids")
    buses, running = (
        np.concatenate([net[table][column].to_numpy(kind) for table in _MACHINES])
        for column, kind in (("bus", int), ("in_service", bool))
    )
    running &= net.bus.in_service.loc[buses].to_numpy(bool)
    if not running.any():
        raise ValueError("case has no ext_grid or gen in service; add one")
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        net.gen.loc[net.gen.index[running[len(net.ext_grid) :]][0], "slack"] = True
    with no_warnings():
        case = to_ppc(net, init="flat", mode="pf")
        size, lookup = len(case["bus"]), net._pd2ppc_lookups["bus"]
        # The columns that MATPOWER lacks, such as iron losses, come apart from the table.
        branch = np.zeros((len(case["branch"]), columns.branch_cols))
        branch[:, : columns.BR_R_ASYM] = case["branch"][:, : columns.BR_R_ASYM].real
        for name in ("r_asym", "x_asym", "g", "g_asym", "b_asym"):
            branch[:, getattr(columns, f"BR_{name.upper()}")] = case.get(f"branch_{name}", 0)
        branch[:, columns.SHIFT] = 0
        Y = admittances(case["baseMVA"], case["bus"], branch)[0]
    nodes = np.where(running, lookup[buses], -1)
    if (nodes >= size).any():
        raise islands(2, buses[nodes >= size])
    numbers, own = np.full(size, -1), net.bus.index[lookup[net.bus.index] < size]
    numbers[lookup[own]] = own

    def solve() -> Flow:
        try:
            with no_warnings():
                pandapower.runpp(net, calculate_voltage_angles=True, numba=False, max_iteration=30)
        except pandapower.LoadflowNotConverged:
            raise unsolved() from None
        results = (net[f"res_{table}"].loc[net[table].index] for table in _MACHINES)
        power = np.concatenate([each.p_mw + 1j * each.q_mvar for each in results]) / net.sn_mva
        machines, solved = np.zeros(size, complex), net._ppc["internal"]
        np.add.at(machines, nodes[running], power[running])
        if "V" not in solved:  # every bus is a slack, and there was nothing to solve
            raise ValueError("case has no bus to solve for; pass operating_point=False")
        return Flow(solved["Ybus"], solved["V"], machines)

    return Circuit(Y, numbers, buses, nodes, running, solve)
