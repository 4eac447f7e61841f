"""Operating points, pandapower's nets, and ANDES's machines."""

import shutil

import andes
import control as ct
import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest
from pypower.case9 import case9

import robsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def test_the_classical_wscc_system():
    """Anderson and Fouad's machines. Their rounded figures give 8.69 and 13.36 rad/s."""
    case = case9()
    case["gen"] = case["gen"].astype(float)
    case["gen"][:, 5] = 1.04, 1.025, 1.025
    inertia, x = 2 * np.array([23.64, 6.4, 3.01]) / (120 * np.pi), [0.0608, 0.1198, 0.1813]
    net = rs.power_network(case, inertia, 0, operating_point=True, reactance=x)
    frequencies = np.sort(rs.swing_model(net).poles().imag)[-2:]
    assert frequencies == pytest.approx([8.69, 13.36], abs=0.005)


def test_reactances_in_series_and_in_parallel():
    case = case9()
    case["gen"] = case["gen"][[0, 1, 2, 2]]
    net = rs.power_network(case, 1, 1, reactance=[0, 0.1, 0.3, 0.6])
    case["branch"][[6, 3], 3] += 0.1, 0.2
    np.testing.assert_allclose(net.susceptance, rs.power_network(case, 1, 1).susceptance)
    case["bus"][:, 2] *= 50
    with pytest.raises(ValueError, match="does not converge"):
        rs.power_network(case, 1, 1, operating_point=True)


@pytest.mark.parametrize("solved", [False, True])
def test_pandapower_agrees_with_matpower(solved):
    nets = [
        rs.power_network(case, 1, 1, operating_point=solved, reactance=0.2)
        for case in (examples.case9(), case9())
    ]
    assert nets[0].buses == (0, 1, 2)
    np.testing.assert_allclose(nets[0].susceptance, nets[1].susceptance, 1e-5)


def test_vector_groups_and_switches():
    net = examples.example_simple()
    before = pp.to_json(net)
    assert rs.power_network(net, 1, 1).susceptance[0, 1] == pytest.approx(178.7, abs=0.05)
    solved = rs.power_network(net, 1, 1, operating_point=True)
    assert solved.susceptance[0, 1] == pytest.approx(187.6, rel=2e-3)
    assert pp.to_json(net) == before
    joined = pp.create_bus(net, 20, index=70)
    pp.create_switch(net, 5, joined, "b")
    pp.create_gen(net, joined, 1, vm_pu=1.03)
    merged = rs.power_network(net, {0: 1, 5: 2, 70: 4}, 1)
    assert (merged.buses, merged.inertia.tolist()) == ((0, 5), [1, 6])
    net.switch.loc[net.switch.index[-1], "closed"] = False
    with pytest.raises(ValueError, match=r"islands.*bus 70"):
        rs.power_network(net, 1, 1)


def test_three_windings_and_a_line_out_of_service():
    net = examples.example_multivoltage()
    net.line.loc[1, "in_service"] = False
    net.trafo["shift_degree"] = net.trafo3w["shift_mv_degree"] = net.trafo3w["shift_lv_degree"] = 0
    found = rs.power_network(net, 1, 1)
    pp.runpp(net, numba=False)
    Z = np.linalg.inv(net._ppc["internal"]["Ybus"].toarray())
    kept = net._pd2ppc_lookups["bus"][list(found.buses)]
    expected = np.linalg.inv(Z[np.ix_(kept, kept)]).imag
    assert found.susceptance[0, 1] == pytest.approx((expected[0, 1] + expected[1, 0]) / 2)


def load(*names):
    first, *more = map(andes.get_case, names)
    return andes.load(first, addfile=next(iter(more), None), no_output=True, default_config=True)


@pytest.mark.parametrize(
    ("names", "shape", "top"),
    [
        (["kundur/kundur.raw", "kundur/kundur_full.dyr"], (52, 8), 0),
        (["ieee39/ieee39_full.xlsx"], (150, 20), 0),
        (["npcc/npcc.raw", "npcc/npcc_full.dyr"], (334, 53), 0.0112),
    ],
)
def test_poles_of_detailed_grids(names, shape, top):
    paths = list(map(andes.get_case, names))
    sys, relative = (rs.from_andes(paths, angles=x) for x in ("absolute", "relative"))
    assert sys.B.shape == shape
    assert sys.poles().real.max() == pytest.approx(top, abs=5e-5)
    assert abs(sys.poles()).min() < 1e-9 < 1e-3 < abs(relative.poles()).min()
    speed = sys.state_labels.index(name := "omega_GENROU_" + sys.input_labels[0][5:])
    np.testing.assert_allclose(sys(2j)[speed], relative(2j)[relative.state_index[name]], atol=1e-8)


def test_inputs_against_a_nonlinear_step():
    case = "ieee39/ieee39_full.xlsx"
    system, size = load(case), 1e-4
    sys = rs.from_andes(system, inputs=["vref_2", "paux_3"])
    assert not system.PFlow.converged
    np.testing.assert_allclose(sys.A, rs.from_andes(andes.get_case(case)).A, atol=1e-9)
    system.Toggle.u.v[:] = 0
    system.PFlow.run()
    system.TDS.init()
    assert rs.from_andes(system, inputs="paux").B[:, 2] == pytest.approx(sys.B[:, 1])
    models = {
        g: next(m for m in system.groups[g].models.values() if m.n)
        for g in ("Exciter", "TurbineGov")
    }
    models["Exciter"].vref0.v[1] += size
    models["TurbineGov"].paux0.v[2] += 10 * size
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 2, 0.01, 1
    system.TDS.config.tol = 1e-9
    system.TDS.run()
    speeds = [k for k, name in enumerate(sys.state_labels) if name.startswith("omega")]
    linear = np.array(ct.step_response(sys, np.linspace(0, 2, 11)).outputs)[speeds, :, -1] @ [
        size,
        10 * size,
    ]
    assert system.GENROU.omega.v - 1 == pytest.approx(linear, abs=0.03 * abs(linear).max())
    with pytest.raises(ValueError, match="simulated"):
        rs.from_andes(system)


def test_machines_as_groups():
    sys = rs.from_andes(andes.get_case("kundur/kundur_full.xlsx"))
    poles, groups = sys.poles(), rs.machine_groups(sys)
    mode = poles[abs(poles - 4j).argmin()]
    assert (mode.imag / 2 / np.pi, -mode.real / abs(mode)) == pytest.approx((0.647, 0.0343), 2e-3)
    assert np.bincount(groups.ravel() + 1).tolist() == [4 * 26] + [26] * 12
    with pytest.raises(ValueError, match="vref_1"):
        rs.from_andes(andes.get_case("kundur/kundur_full.xlsx"), inputs="vref_9")


def test_a_governor_without_an_auxiliary_input():
    """A step in its power order first accelerates its own machine, by 1 / M."""
    system = load("5bus/pjm5bus.xlsx")
    system.PFlow.run()
    system.TDS.init()
    sys = rs.from_andes(system)
    speeds = np.char.startswith(sys.state_labels, "omega")
    np.testing.assert_allclose(sys.B[speeds], np.diag(1 / system.GENCLS.M.v), atol=1e-9)

    system.TG2.pmax.v[0] = system.TG2.pnl.v[0]  # its hard limit now blocks that order
    with pytest.warns(UserWarning) as caught:
        assert rs.from_andes(system).input_labels == sys.input_labels[1:]
    assert ["paux_0" in str(caught[0].message), "TG2" in str(caught[1].message)] == [True, True]
    with pytest.raises(ValueError, match="responds to paux_0"):
        rs.from_andes(system, inputs=["paux_0", "paux_2"])


def test_a_governor_at_its_limit_and_a_meter_of_a_bus_angle(tmp_path):
    dynamics = shutil.copy(andes.get_case("ieee14/ieee14.dyr"), tmp_path / "IEEE14.DYR")
    files = andes.get_case("ieee14/ieee14.raw"), dynamics
    with pytest.warns(UserWarning, match="TGOV1 of machine 4 at a limit"):
        whole, sys = (rs.from_andes(files, angles=x) for x in ("absolute", "relative"))
    kept = whole.find_states(sys.state_labels)
    is_relative = abs(sys.A - whole.A[np.ix_(kept, kept)]).max(axis=1) > 1e-6
    groups = rs.machine_groups(sys)[~np.char.endswith(sys.input_labels, "_1")]
    assert is_relative.sum() > 4
    assert (groups[:, is_relative] >= 0).all()
