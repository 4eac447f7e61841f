"""Tuned designs assembled from given controllers, so that no search has to run."""

import control as ct
import numpy as np

import robsparse as rs
from robsparse._models.controllers.structure import Structure, groups_for, with_prices
from robsparse._results.tuned import PIDGains, make_tuned


def tanks(dt=0, leak=1.0):
    A = [[-leak, 0.2], [0.3, -2]]
    sys = ct.ss(A, np.eye(2), np.eye(2), 0, inputs=["pump", "valve"], outputs=["level", "flow"])
    return sys.sample(dt) if dt else sys


def static_design(sys, K, goals, structure=None, **options):
    report = rs.check_goals(sys, K, goals, **options)
    structure = structure or groups_for(report._plants[0], options.get("groups"))
    return make_tuned(report._plants, report, [], True, "done", structure)


def pid_design(dt=0, price=None, **options):
    """Two links, both from the level. Each measurement has an integrator and a filter."""
    kp, ki, kd = (np.array([[a, 0], [b, 0]]) for a, b in ((2.0, 0.5), (1.0, 0.0), (0.1, 0.0)))
    tf, one = 0.05, np.eye(2)
    lag = tf + dt
    A, B = np.diag([0, -1, -1 / lag, -1 / lag]), np.vstack([one, one])
    if dt:
        A, B = np.eye(4) + dt * A, dt * B
    controller = ct.ss(A, B, np.hstack([ki, -kd / lag**2]), kp + kd / lag, dt)
    labels = np.full((6, 6), -1)
    labels[4:] = np.tile(np.arange(4).reshape(2, 2), 3)
    goals = [rs.hinf_goal(loop="S", limit=2), rs.h2_goal(loop="PS")]
    report = rs.check_goals(tanks(dt), controller, goals, groups=labels, **options)
    structure = Structure(np.full((6, 6), -np.inf), np.full((6, 6), np.inf), labels, "links")
    if price is not None:
        structure = with_prices(structure, price, limiting=False)
    gains = PIDGains(kp, ki, kd, tf, "PID")
    return make_tuned(report._plants, report, [], True, "done", structure, gains)
