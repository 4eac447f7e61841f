"""Printouts, plots and errors say what was proved, and what went wrong, in plain words."""

from types import SimpleNamespace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robsparse as rs
from robsparse._models.words import counted
from robsparse._search.stages.infeasibility import conflict

PAIR = ct.ss([[-1, 0.3], [0.2, -2]], np.eye(2), np.eye(2), 0)
K = np.array([[0.5, 0.1], [0.1, 0.4]])
REMOTE = 1 - np.eye(2)
LOCAL_IS_FREE = [[-1, 0], [1, -1]]
LOOSE = rs.hinf_goal(loop="S", limit=5)


def printouts(gain, **network):
    report = rs.check_goals(PAIR, gain, LOOSE, feedback="output", **network)
    return str(report), str(rs.certify(PAIR, gain, K, feedback="output", **network))


@pytest.mark.parametrize(
    ("gain", "network", "ending"),
    [
        (K, {"delay": 0.1}, "every link in use"),
        (K, {"delay": 0.1 * REMOTE}, "u[0] from y[1], u[1] from y[0]"),
        (K * REMOTE, {"delay": 0.1 * REMOTE}, "every link in use"),
        (K, {"delay": 0.1 * REMOTE, "groups": LOCAL_IS_FREE}, "none on the local entries"),
        (K, {"delay": 0.1, "groups": LOCAL_IS_FREE}, "none on the local entries"),
    ],
)
def test_a_note_says_which_entries_may_be_late(gain, network, ending):
    for text in printouts(gain, **network):
        (note,) = [line for line in text.splitlines() if "delays of up to 0.1" in line]
        assert note.endswith(ending)


def test_a_note_claims_no_loss_that_was_not_proved():
    # Both sensors may be lost, and so every entry, but the second actuator may not.
    for text in printouts(K, groups=["sensors", "actuators"], survive=[[1, 1], [0, 0]]):
        assert "one of these links lost, and no other" in text
    for text in printouts(K, groups=["sensors", "actuators"], survive=True):
        assert "any one link lost" in text


@pytest.mark.parametrize(
    ("plural", "one"),
    [("entries", "entry"), ("groups", "group"), ("sensors and actuators", "sensor or actuator")],
)
def test_one_of_a_thing_is_singular(plural, one):
    assert [counted(n, plural) for n in (0, 1, 2)] == [f"0 {plural}", f"1 {one}", f"2 {plural}"]


def test_a_title_counts_one_group():
    design = rs.sparsify(ct.ss(-1, 1, 1, 0), [[1.0]], nnz=1, groups=[[0]], effort=0)
    assert "1 group, 1 of 1 entry" in str(design)


def test_three_goals_in_conflict_are_listed_with_one_and():
    goals = [rs.hinf_goal(loop="S", limit=0.1, name=name) for name in "abc"]
    nearest = SimpleNamespace(goals=rs.check_goals(PAIR, K, goals, feedback="output"))
    assert "meet a, b and c together" in str(conflict(nearest))


def test_rows_are_found_by_name_and_titled_once():
    goals = [
        rs.pole_goal(damping=0.1, band=(0, 10)),
        rs.hinf_goal(loop="S", limit=5, name="peak of S"),
        rs.hinf_goal(loop="T", limit=5, name="peak of T"),
    ]
    report = rs.check_goals(PAIR, K, goals, feedback="output")
    assert report["damping"] is report[0]
    assert report["peak of T"] is report[2]
    with pytest.raises(KeyError, match="fits 'peak of S', 'peak of T'"):
        report["peak"]
    with pytest.raises(KeyError, match=r"no row is named 'sway'.*'peak of S'"):
        report["sway"]
    plot = report.plot()
    assert plot.figure.axes[0].get_title(loc="left").count("damping") == 1
    plt.close(plot.figure)


@pytest.mark.parametrize("gains", [(0, 0.8, 0.9), (0, 0, 0.9), (0.5, 0.8, 0.9)])
def test_the_margin_plot_agrees_with_the_table(gains):
    springs = np.array([[-4, 2, 0], [2, -4, 2], [0, 2, -2]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -0.02 * np.eye(3)]])
    carts = ct.ss(A, np.eye(6)[:, 3:], np.eye(6)[3:], 0)
    report = rs.check_goals(carts, np.diag(gains), rs.margin_goal(gain_db=6), feedback="output")
    figure = report.plot().figure
    lowest = figure.axes[0].lines[0].get_ydata().min()
    assert lowest >= report[0].bound
    assert lowest == pytest.approx(report[0].nominal, rel=0.01)
    plt.close(figure)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rs.pid("PI"), "kind="),
        (lambda: rs.tune(PAIR, [LOOSE]), "controller is the second argument"),
        (lambda: rs.tune(PAIR, LOOSE, K), "controller is the second argument"),
        (lambda: rs.check_goals(PAIR, [LOOSE], K), "controller is the second argument"),
        (lambda: rs.tune(PAIR, rs.pid, LOOSE), r"call it, as in pid\(\)"),
    ],
)
def test_a_misplaced_argument_is_explained(call, words):
    with pytest.raises(TypeError, match=words):
        call()


def test_no_start_names_the_signals_and_blames_the_integrator():
    washout = ct.tf([1, 0], [1, 1, -2], inputs="force", outputs="speed")
    with pytest.raises(rs.InfeasibleError, match=r"force; measurements: speed.*zero at the origin"):
        rs.tune(washout, rs.pid(kind="PI"), LOOSE, effort=0)
