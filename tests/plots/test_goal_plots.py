"""Each goal's panel shows the true loop against its limit."""

from dataclasses import replace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from tuned_designs import pid_design, static_design, tanks

import robsparse as rs

K = np.array([[2.0, 1], [0.5, 1]])


def curves(ax):
    return {" ".join(line.get_label().split()): line.get_data() for line in ax.lines}


def spring(stiffness):
    return rs.uss([[0, 1], [-stiffness, -0.2]], [[0], [1]], [[0, 1]], 0)


def at(sys, omega):
    return sys(np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega, squeeze=False)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_scalar_weight_moves_to_the_limit(dt):
    sys = tanks(dt) * 1e3
    weight = ct.tf([0.5, 1], [1, 0.1])
    weight = weight.sample(dt) if dt else weight
    report = rs.check_goals(sys, K / 1e3, rs.hinf_goal(loop="S", weight=weight, limit=9))
    drawn = curves(report.plot().axes[0, 0])
    assert list(drawn) == ["nominal", "limit / |weight|"]
    omega, values = drawn["nominal"]
    S = np.linalg.inv(np.eye(2) + np.moveaxis(at(sys, omega), -1, 0) @ K / 1e3)
    assert values == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)))
    assert drawn["limit / |weight|"][1] == pytest.approx(9 / abs(at(weight, omega).ravel()))


@pytest.mark.parametrize("goal", [rs.hinf_goal(target=0.1, weight=3), rs.h2_goal()])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_curves_reach_the_reports_figures(goal, dt):
    sys = spring(rs.ureal("k", 40, percent=30))
    report = rs.check_goals(
        sys.sample(dt) if dt else sys, 0.3, goal, delay=1 if dt else 0.1, tol=0.5
    )
    peaks = {name: max(data[1]) for name, data in curves(report.plot().axes[0, 0]).items()}
    row = report[0]
    wanted = {"nominal": row.nominal, "worst found": row.attained, "proved bound": row.bound}
    assert peaks == pytest.approx(wanted, rel=3e-3)
    assert row.attained > 1.03 * row.nominal


def test_every_plant_and_the_worst_loss_are_drawn():
    plants = [tanks(), tanks(leak=0.3)]
    design = static_design(plants, K, rs.hinf_goal(limit=0.5), survive=True)
    ax = design.plot().axes[0, 0]
    worst = f"worst found, sys[1], {design.goals[0].parameters['lost']} lost"
    assert list(curves(ax)) == ["sys[0], nominal", "sys[1], nominal", worst, "limit"]
    assert max(curves(ax)[worst][1]) == pytest.approx(design.goals[0].attained, rel=0.01)
    assert "NOT proved" in ax.get_title("left")


def test_a_panel_for_each_goal_where_it_is_told(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    report = rs.check_goals(tanks(), K, [rs.hinf_goal(name=f"${k}^") for k in range(5)])
    plot = report.plot()
    assert isinstance(plot, ct.ControlPlot)
    assert plot.axes.shape == (1, len(plot.figure.axes)) == (1, 5)
    plot.figure.canvas.draw()
    _, given = plt.subplots(2)
    assert list(report.plot(ax=given).axes[0]) == list(given)


def test_loops_that_are_unstable_or_ill_posed_say_so():
    unstable = rs.check_goals(tanks(), -K, rs.hinf_goal())
    assert list(curves(unstable.plot().axes[0, 0])) == ["nominal: NOT stable"]
    ill_posed = rs.check_goals(ct.ss(-1, 1, 1, 1), -1.0, rs.hinf_goal())
    assert "ill-posed" in ill_posed.plot().axes[0, 0].texts[0].get_text().replace("\n", "")


def test_the_other_plots_take_a_tuned_design_or_say_why_not():
    design = pid_design()
    pattern = rs.sparsity_plot(design).axes[0, 0]
    assert pattern.get_title("left") == "2 of 4 links"
    assert [label.get_text() for label in pattern.get_yticklabels()] == ["pump", "valve"]
    assert rs.link_graph_plot(design).legend[0, 0].get_texts()[1].get_text() == "one-way (1)"
    for plotter in (rs.sigma_plot, rs.schatten_plot):
        own, loop = (plotter(item).lines[0, 0][0] for item in (design, design.closed_loop))
        assert own.get_ydata() == pytest.approx(loop.get_ydata())
    steps = (rs.Step(1, 3.0, 0.0, 2, 1.0, design.K),)
    assert rs.convergence_plot(replace(design, history=steps)).lines[0, 0][0].get_ydata() == [3]
    for plotter in (rs.samples_plot, rs.parameter_plot):
        with pytest.raises(TypeError, match=r"no reference.*design\.plot\(\)"):
            plotter(design)
