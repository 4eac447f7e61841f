"""The panels of pole and margin goals, against plain eigenvalues and a sweep of scalings."""

import control as ct
import numpy as np
import pytest
from tuned_designs import tanks

import robsparse as rs

K = np.array([[2.0, 3], [-4, 1]])


def panel(sys, gain, goal):
    return rs.check_goals(sys, gain, goal, feedback="output").plot().axes[0, 0]


def poles_in(ax, line=0):
    x, y = ax.lines[line].get_data()
    return np.sort_complex(x + 1j * y)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_poles_are_the_loops_in_rad_per_s(dt):
    poles = ct.feedback(tanks(dt), K).poles()
    poles = np.log(poles) / dt if dt else poles
    assert poles_in(panel(tanks(dt), K, rs.pole_goal(damping=0.3))) == pytest.approx(np.sort(poles))


def test_a_hidden_marginal_mode_is_not_drawn():
    drifting = ct.ss([[0, 1], [0, -1]], [[0], [1]], [[0, 1]], 0)
    assert poles_in(panel(drifting, 2.0, rs.pole_goal(decay=1))) == pytest.approx([-3])


def test_the_worst_poles_under_a_delay_solve_the_true_equation():
    """Those of ``s + 1 + 2 exp(-0.5 s)``, with none from the filter that stands for the delay."""
    report = rs.check_goals(ct.ss(-1, 1, 1, 0), 2.0, rs.pole_goal(decay=0.5), delay=0.5)
    poles = poles_in(report.plot().axes[0, 0], 1)
    assert len(poles) == 2
    assert abs(poles + 1 + 2 * np.exp(-0.5 * poles)).max() < 1e-3
    assert -poles.real.max() == pytest.approx(report[0].attained, rel=1e-3)


def test_the_shading_is_what_the_goal_forbids():
    goal = rs.pole_goal(decay=1, damping=0.5, max_frequency=8, band=(0.5, 6))
    shading = panel(tanks(), K, goal).collections[0].get_paths()[0]
    rings = [type(shading)(ring) for ring in shading.to_polygons()]

    def is_shaded(s):
        return sum(ring.contains_point((s.real, s.imag)) for ring in rings) % 2 == 1

    assert all(map(is_shaded, [0.2 + 7j, -0.8, -1.5 + 4j, -9]))
    assert not any(map(is_shaded, [-0.3, -3 + 3j, -0.5 + 7j, -7]))


@pytest.mark.parametrize("at", ["inputs", "outputs"])
def test_the_disk_margin_at_each_frequency(at):
    units = np.diag([1, 1e3])
    sys, gain = units * tanks(), K @ np.linalg.inv(units)
    ax = panel(sys, gain, rs.margin_goal(gain_db=6, at=at))
    omega, margins = (values[::20] for values in ax.lines[0].get_data())
    P = np.moveaxis(sys(1j * omega), -1, 0)
    M = np.linalg.inv(np.eye(2) + (gain @ P if at == "inputs" else P @ gain)) - np.eye(2) / 2
    scalings = np.geomspace(1e-5, 1e5, 3000)
    mu = np.min([np.linalg.norm(M * [[1, d], [1 / d, 1]], 2, axis=(1, 2)) for d in scalings], 0)
    assert margins == pytest.approx(1 / mu, rel=0.01)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(0.6646, abs=1e-4)
