"""What a tuned design shows, stores and checks."""

import pickle
import re
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from tuned_designs import pid_design, static_design, tanks

import robsparse as rs
from robsparse._models.controllers.structure import Structure

K = np.array([[2.0, 0], [0.5, 0]])
GOALS = [rs.hinf_goal(loop="S", limit=1.5), rs.h2_goal(), rs.hinf_goal(weight=0.1)]


@pytest.fixture(scope="module")
def static():
    return static_design([tanks(), tanks(leak=0.5)], K, GOALS)


@pytest.fixture(scope="module")
def pid():
    return pid_design()


def test_value_and_bound_are_those_of_the_largest_minimised_goal_on_the_worst_plant(static):
    worst = ct.norm(ct.feedback(tanks(leak=0.5), K), 2)
    assert static.value == pytest.approx(worst)
    assert static.value <= static.bound <= 1.001 * worst
    assert (static.certified, static.reason, static.verify()) == (True, "", True)
    limited = static_design(tanks(), K, GOALS[:1])
    assert np.isnan([limited.value, limited.bound]).all()
    assert limited.certified


def test_links_and_systems(static):
    assert (static.nnz, static.density, static.price, static.sign) == (2, 0.5, 2, -1)
    assert static.links == ("pump from level", "valve from level")
    assert (static.sensors, static.actuators) == (("level",), ("pump", "valve"))
    assert static.link_table()["gain"].tolist() == [2, 0.5]
    loop = ct.feedback(static.plant, static.controller, static.sign)
    assert static.closed_loop(1j) == pytest.approx(loop(1j))
    assert loop(1j) == pytest.approx(ct.feedback(tanks(), K)(1j))


@pytest.mark.parametrize("gain", [K, -3 * K])
def test_a_goal_that_is_missed_is_named(gain):
    design = static_design(tanks(), gain, [rs.hinf_goal(limit=0.01, name="tight")])
    assert not design.certified
    assert not design.verify()
    assert "tight" in design.reason
    assert "NOT certified" in repr(design).splitlines()[0]


@pytest.mark.parametrize("name", ["kp", "ki", "kd", "tf"])
def test_only_a_pid_has_its_gains(static, name):
    with pytest.raises(AttributeError, match=f"no {name}, because its controller is no pid"):
        getattr(static, name)


def test_a_pid_goes_by_pairs_of_signals(pid):
    assert pid.links == ("pump from level", "valve from level")
    assert (pid.nnz, pid.sensors, pid.actuators) == (2, ("level",), ("pump", "valve"))
    table = {name: column.tolist() for name, column in pid.link_table().items()}
    assert list(table) == ["to", "from", "kp", "ki", "kd", "tf"]
    assert (table["kp"], table["ki"], table["kd"]) == ([2, 0.5], [1, 0], [0.1, 0])
    assert repr(pid).startswith("TunedDesign: 2 of 4 links, certified")
    assert re.search(r"pump from level +2 +1 +0\.1\n", repr(pid))
    assert "xk" not in repr(pid)
    assert pid._repr_html_().count("<table>") == 2
    pid.kp[0, 0] = 7
    assert pid.kp[0, 0] == 2


def test_a_pids_links_show_their_prices_and_losses(tmp_path):
    survive = np.zeros((6, 6), bool)
    survive[5, 4] = True
    design = pid_design(price=[1, 2, 3, 4], survive=survive)
    table = design.link_table()
    assert (design.price, table["price"].tolist()) == (4, [1, 3])
    assert table["may_fail"].tolist() == [False, True]
    design.to_csv(tmp_path / "links.csv")
    assert "pump,level,2.0,1.0,0.1,0.05,1.0,False" in (tmp_path / "links.csv").read_text()


@pytest.mark.parametrize("dt", [0, 0.01])
def test_verify_compares_a_pids_gains_with_its_states(dt):
    design = pid_design(dt)
    assert design.verify()
    changes = [{name: getattr(design, name) * 1.00001} for name in ("kp", "ki", "kd", "tf")]
    changes.append({"ki": design.ki + 1e-9 * np.eye(2)[::-1]})
    for change in changes:
        assert not replace(design, _pid=replace(design._pid, **change)).verify()
    assert not replace(design, nnz=1).verify()


def test_verify_refuses_other_counts_gains_and_reports(static):
    other = static_design([tanks(), tanks(leak=0.5)], 2 * K, GOALS)
    changes = [{"nnz": 1}, {"density": 1.0}, {"K": other.K}, {"goals": other.goals}]
    changes.append({"K": other.K, "_plants": other._plants})
    assert [change for change in changes if replace(static, **change).verify()] == []


def test_pickles_name_only_public_classes(static, pid):
    for design in (static, pid):
        stored = pickle.dumps(design)
        assert b"robsparse._" not in stored
        again = pickle.loads(stored)
        assert repr(again) == repr(design)
        assert again.verify()


def test_to_dict_reaches_matlab(pid, tmp_path):
    savemat(tmp_path / "design.mat", pid.to_dict())
    read = loadmat(tmp_path / "design.mat", squeeze_me=True)
    assert np.array_equal(read["ki"], pid.ki)
    assert (read["bound"], read["goal_limit"][0]) == (pid.bound, 2)
    assert np.isnan(read["goal_limit"][1])


def test_it_serves_as_a_controller(pid):
    again = rs.check_goals(tanks(), pid, rs.h2_goal(loop="PS"), sign=+1)
    assert again[0].attained == pytest.approx(pid.value)
    assert rs.certify(tanks(), pid, pid.controller).hinf_bound < 1e-9
    with pytest.raises(TypeError, match="no reference"):
        rs.link_failures(pid)


def test_sensors_and_actuators_are_both_listed_when_both_count():
    rows, columns = np.indices((2, 2))
    box = np.full((2, 2), np.inf)
    structure = Structure(-box, box, columns, "sensors and actuators", second=2 + rows)
    design = static_design(tanks(), K, GOALS, structure)
    assert design.verify()
    assert "3 sensors and actuators, 2 of 4 entries" in repr(design)
    assert "sensors in use: level\n  actuators in use: pump, valve" in repr(design)


def test_a_sparse_design_answers_for_its_goals():
    plain = rs.sparsify(tanks(), [[2, 0.1], [0.1, 0.01]], nnz=1)
    assert (plain.goals, plain.sensors, plain.actuators) == (None, ("level",), ("pump",))

    def judged(gain, limit):
        goal = rs.hinf_goal(loop="S", limit=limit, name="peak")
        return replace(plain, goals=rs.check_goals(tanks(), gain, goal))

    kept, missed = judged(plain, 2), judged(plain, 0.5)
    assert kept.certified
    assert pickle.loads(pickle.dumps(kept)).verify()
    assert repr(kept) == f"{plain!r}\n{kept.goals!r}"
    assert kept.to_dict()["goal_name"].tolist() == ["peak"]
    assert (missed.certified, missed.verify(), missed.reason) == (False, False, "not proved: peak")
    assert "NOT" in repr(missed).splitlines()[0]
    assert not judged(K, 2).verify()


def test_a_front_of_tuned_designs():
    designs = tuple(static_design(tanks(), gain, GOALS) for gain in (K * [[1], [0]], K + np.eye(2)))
    bounds = tuple(design.bound for design in designs)
    front = pickle.loads(pickle.dumps(rs.Tradeoff(designs, (1, 3), bounds)))
    lines = repr(front).splitlines()
    assert lines[1].split() == ["budget", "nnz", "value", "bound"]
    assert bounds[0] <= float(lines[2].split()[-1]) <= 1.001 * bounds[0]
    assert "proved at every budget: H-infinity of S" in lines[-1]
    assert front.to_dict()["value"].tolist() == [design.value for design in designs]
    assert front[1:][0].nnz == 3
    assert tuple(front.plot().lines[0, 0][0].get_ydata()) == bounds
