import copy

import numpy as np
import pytest
import scipy.io
from pypower.case9 import case9
from pypower.case57 import case57
from pypower.case118 import case118

import robsparse as rs


def star(reactances=(0.1, 0.2, 0.4)):
    """Generators at buses 70, 5 and 31, each joined to the load bus 12."""
    bus, gen, branch = np.zeros((4, 13)), np.zeros((3, 10)), np.zeros((3, 13))
    bus[:, 0], bus[:, 1] = (31, 12, 70, 5), 1
    gen[:, 0], gen[:, 7], gen[:, 3] = (70, 5, 31), 1, np.inf
    branch[:, 0], branch[:, 1], branch[:, 3], branch[:, 10] = gen[:, 0], 12, reactances, 1
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}


def test_kron_reduction_is_the_star_delta_transform():
    case = star()
    before = copy.deepcopy(case)
    net, b = rs.power_network(case, [1, 2, 3], {5: 1, 31: 2, 70: 3}), np.array([10, 5, 2.5])
    assert net.buses == (70, 5, 31)
    np.testing.assert_allclose(net.susceptance, (1 - np.eye(3)) * np.outer(b, b) / b.sum())
    assert (net.inertia.tolist(), net.damping.tolist()) == ([1, 2, 3], [3, 1, 2])
    np.testing.assert_equal(case, before)


def test_shared_buses_and_what_is_out_of_service():
    case = star()
    case["gen"] = case["gen"][[0, 1, 2, 0, 1]]
    case["gen"][4, [0, 7]] = 12, 0
    case["branch"] = case["branch"][[0, 1, 2, 0]]
    case["branch"][3, [3, 10]] = 0, 0
    net = rs.power_network(case, [1, 2, 3, 4, 5], 1)
    assert (net.buses, net.inertia.tolist()) == ((70, 5, 31), [5, 2, 3])
    np.testing.assert_allclose(net.susceptance, rs.power_network(star(), 1, 1).susceptance)


def test_islands():
    case = star()
    case["branch"][1, 10] = 0
    with pytest.raises(ValueError, match=r"2 islands.*bus 5 "):
        rs.power_network(case, 1, 1)
    case["bus"][3, 1] = 4
    assert rs.power_network(case, 1, 1).buses == (70, 31)


def test_a_case_from_a_mat_file(tmp_path):
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": case9()})
    loaded = rs.power_network(scipy.io.loadmat(tmp_path / "case.mat")["mpc"], 1, 1)
    assert np.array_equal(loaded.susceptance, rs.power_network(case9(), 1, 1).susceptance)


@pytest.mark.parametrize(("case", "generators"), [(case57, 7), (case118, 54)])
def test_larger_grids_have_one_free_mode(case, generators):
    poles = np.sort(rs.swing_model(rs.power_network(case(), 4, 5)).poles().real)
    assert len(poles) == 2 * generators
    assert poles[-1] == pytest.approx(0, abs=1e-9)
    assert poles[-2] < -1e-3


def test_link_uncertainty_is_a_change_of_susceptance():
    net = rs.ieee39()
    unc, b = rs.link_uncertainty(net, 32, 31, 0.3), net.susceptance.copy()
    assert b[1, 2] == pytest.approx(10.506, abs=5e-4)
    b[[1, 2], [2, 1]] *= 1.3
    stronger = rs.swing_model(rs.PowerNetwork(net.buses, b, net.inertia, net.damping))
    np.testing.assert_allclose(
        rs.swing_model(net).A + unc.rho * unc.D @ unc.EA, stronger.A, atol=1e-12
    )
    assert np.array_equal(rs.link_uncertainty(net, 32, 31, 0.3, on="speed").EA, np.roll(unc.EA, 10))


def test_pairs_without_a_direct_link():
    net = rs.PowerNetwork([1, 2, 3], [[9, 4, 0], [4, 9, 2], [0, 2, 9]], 1, 1)
    with pytest.raises(ValueError, match='radius="bus"'):
        rs.link_uncertainty(net, 1, 3, 0.5)
    assert rs.link_uncertainty(net, 1, 3, 0.5, radius="bus").rho == 1


def test_link_counts():
    assert rs.link_counts([[1, 0, 2], [0, 0, 0], [3, 4, 5]]).tolist() == [
        [0, 1, 4],
        [1, 0, 2],
        [4, 2, 0],
    ]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rs.link_uncertainty(rs.ieee39(), 2, 31, 0.3), "bus1 is 2.*30, 31"),
        (lambda: rs.link_uncertainty(rs.ieee39(), 31, 31, 0.3), "both 31"),
        (lambda: rs.link_uncertainty(rs.ieee39(), 31, 32, 0.3, on="theta"), "on is"),
        (lambda: rs.PowerNetwork([1, 2], [[0, 1], [2, 0]], 1, 1), "not symmetric"),
        (lambda: rs.PowerNetwork([1, 2], np.ones((2, 2)), 0, 1), "inertia"),
        (lambda: rs.power_network(star(), [1, 2], 1), "inertia has 2 values"),
        (lambda: rs.power_network(star((0, 1, 1)), 1, 1), "zero impedance"),
        (lambda: rs.power_network(case9, 1, 1), 'case has no "baseMVA"'),
        (lambda: rs.link_counts(np.ones((2, 4))), "X has shape"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
