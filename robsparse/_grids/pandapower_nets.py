"""The circuit of a pandapower net. That library resolves its switches and transformers."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.support.arrays import Array
from .._numerics.support.errors import warn
from .._numerics.support.runtime import no_warnings
from .case_files import from_extra
from .circuit import Circuit, Flow, islands, refuse_size, unsolved

_MACHINES = ("ext_grid", "gen")
_CONVERTERS = ("ssc", "vsc", "vsc_stacked", "vsc_bipolar")
# Those of a net's user_pf_options that change its admittances or its nodes.
_MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "neglect_open_switch_branches",
    "consider_line_temperature",
)


def is_pandapower(case: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__)


def pandapower_circuit(given: Any) -> Circuit:
    """The circuit of a pandapower net, from a copy, so that the user's net is not changed."""
    refuse_size(len(given.bus))
    pandapower = from_extra("pandapower", "grids")
    net = copy.deepcopy(given)
    try:
        _refuse_converters(net)
        running = _start_machines(net)
        with no_warnings():
            table = from_extra("pandas", "grids").concat([net[name] for name in _MACHINES])
            case = _converted(net)
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(
            f"pandapower cannot use the tables of case ({error}); keep their headings as it wrote "
            "them, and remove empty rows and text among the numbers"
        ) from error
    if len(_in_service(net, "dcline")):
        warn("case has a dcline in service; each of its two ends counts as a load")
    buses = table.bus.to_numpy(int)
    size = len(case["bus"])
    lookup = net._pd2ppc_lookups["bus"]
    _refuse_cut_off(net, net.bus.index[lookup[net.bus.index] >= size])
    nodes = np.where(running, lookup[buses], -1)
    numbers = np.full(size, np.nan)
    own = net.bus.index[lookup[net.bus.index] < size]
    numbers[lookup[own]] = own

    def solve() -> Flow:
        try:
            with no_warnings():
                pandapower.runpp(net, calculate_voltage_angles=True, numba=False, max_iteration=30)
        except pandapower.LoadflowNotConverged:
            raise unsolved() from None
        results = (net[f"res_{name}"].loc[net[name].index] for name in _MACHINES)
        power = np.concatenate([each.p_mw + 1j * each.q_mvar for each in results]) / net.sn_mva
        machines = np.zeros(size, complex)
        solved = net._ppc["internal"]
        np.add.at(machines, nodes[running], power[running])
        if "V" not in solved:  # every bus is a slack, and there was nothing to solve
            raise ValueError("case has no bus to solve for; pass operating_point=False")
        return Flow(solved["Ybus"], solved["V"], machines)

    return Circuit(_admittances(case), numbers, buses, nodes, running, solve, table)


def _in_service(net: Any, name: str) -> Any:
    """The rows of an element's table that are in service, as is the bus that they stand on."""
    rows = net[name][net[name].in_service.astype(bool)]
    if "bus" not in rows:
        return rows
    unknown = rows.bus[~rows.bus.isin(net.bus.index)]
    if len(unknown):
        raise ValueError(f"case.{name} names bus {unknown.iloc[0]}; add it to case.bus")
    return rows[net.bus.in_service.loc[rows.bus].to_numpy(bool)]


def _refuse_converters(net: Any) -> None:
    for name in _CONVERTERS:
        if name in net and len(_in_service(net, name)):
            raise ValueError(
                f"case has an element of the kind {name} in service, a converter that no "
                "admittance describes; replace it by an sgen with its solved power, or take it "
                "out of service"
            )


def _start_machines(net: Any) -> Array:
    """Which machines run. In the net, the others go out of service, and one becomes the slack."""
    for name in _MACHINES:
        net[name]["in_service"] = net[name].index.isin(_in_service(net, name).index)
    running = np.concatenate([net[name].in_service.to_numpy(bool) for name in _MACHINES])
    if not running.any():
        raise ValueError("case has no ext_grid or gen in service; add one")
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        net.gen.loc[net.gen.in_service.idxmax(), "slack"] = True
    return running


def _converted(net: Any) -> dict[str, Any]:
    """The net as pandapower's power flow sees it, with the same nodes and the user's options."""
    chosen = net.get("user_pf_options", {})
    chosen.pop("check_connectivity", None)
    from_extra("pandapower.converter.pypower", "grids").to_ppc(net, init="flat", mode="pf")
    net._options.update({name: chosen[name] for name in _MODEL_OPTIONS if name in chosen})
    return from_extra("pandapower.pd2ppc", "grids")._pd2ppc(net)[1]


def _refuse_cut_off(net: Any, dropped: Any) -> None:
    """pandapower drops the buses that no slack reaches. Only empty ones may go."""
    elements = [
        name
        for name, table in net.items()
        if {"bus", "in_service"} <= set(getattr(table, "columns", ())) and name[0] != "_"
    ]
    used = np.concatenate([_in_service(net, name).bus.to_numpy(int) for name in elements])
    cut_off = np.intersect1d(used, dropped)
    if len(cut_off):
        topology = from_extra("pandapower.topology", "grids")
        parts = topology.connected_components(topology.create_nxgraph(net))
        raise islands(max(2, sum(not part.isdisjoint(used) for part in parts)), cut_off)


def _admittances(case: dict[str, Any]) -> Any:
    """Of the branches without their phase shifts, the shunts, and the thyristor devices."""
    branches, svc, tcsc, assembly = (
        from_extra(f"pandapower.pypower.{module}", "grids")
        for module in ("idx_brch", "idx_svc", "idx_tcsc", "makeYbus")
    )
    branch = case["branch"].copy()
    branch[:, branches.SHIFT] = 0
    Y = assembly.makeYbus(case["baseMVA"], case["bus"], branch)[0]

    unit = sparse.identity(len(case["bus"]), format="csr")
    shunt = case["svc"].real
    series = case["tcsc"].real
    at_bus = unit[shunt[:, svc.SVC_BUS].astype(int)]
    ends = [unit[series[:, end].astype(int)] for end in (tcsc.TCSC_F_BUS, tcsc.TCSC_T_BUS)]
    devices = (
        (at_bus, shunt[:, [svc.SVC_THYRISTOR_FIRING_ANGLE, svc.SVC_X_L, svc.SVC_X_CVAR]]),
        (
            ends[0] - ends[1],
            series[:, [tcsc.TCSC_THYRISTOR_FIRING_ANGLE, tcsc.TCSC_X_L, tcsc.TCSC_X_CVAR]],
        ),
    )
    for incidence, data in devices:
        angle, reactor, capacitor = data.T
        conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi  # the reactor's share
        admittance = -1j * (conducting / reactor + 1 / capacitor)
        Y = Y + incidence.T @ incidence.multiply(admittance[:, None])
    if not np.isfinite(Y.data).all():
        raise ValueError("case has a branch or shunt whose data are missing or zero; fill them in")
    return Y
