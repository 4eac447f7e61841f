"""The late and lost links of a tuned design: their names, and the delay that they bear."""

from itertools import product

import control as ct
import numpy as np
import pytest

import robsparse as rs

LAGS = ct.ss(
    [[-1, 0.3, 1, 0], [0.2, -1, 0, 1], [0, 0, -2, 0], [0, 0, 0, -3]],
    [[0, 0], [0, 0], [2, 0.5], [0.4, 3]],
    np.eye(4)[:2],
    0,
    inputs=["heat", "flow"],
    outputs=["temp", "level"],
)
PINNED = np.array([[1.0, 0.2], [0.1, 0.8]])
GOALS = [
    rs.hinf_goal(loop="S", weight=ct.tf(1, [1, 0.1])),
    rs.hinf_goal(loop="KS", limit=4),
]


def tuned(controller, **options):
    if isinstance(controller, rs.PID):  # bounds that leave no choice keep this quick
        options["bounds"] = (PINNED, PINNED)
    return rs.tune(LAGS, controller, GOALS, feedback="output", effort=0, **options)


def is_stable(design, delays):
    """With a Pade filter on each pair of signals, after the controller's own dynamics."""
    pade = [ct.ss(ct.tf(*ct.pade(delay, 5))) if delay else ct.ss([], [], [], 1) for delay in delays]
    if design.K.shape == (2, 2):
        own = ct.ss([], [], [], np.diag(design.K.ravel()) @ np.vstack([np.eye(2)] * 2))
    else:
        kp, ki = (np.diag(k.ravel()) @ np.vstack([np.eye(2)] * 2) for k in (design.kp, design.ki))
        own = ct.ss(np.zeros((2, 2)), np.eye(2), ki, kp)
    late = ct.ss([], [], [], np.kron(np.eye(2), [1, 1])) * ct.append(*pade) * own
    return ct.feedback(LAGS, late).poles().real.max() < 0


@pytest.mark.parametrize(
    ("controller", "groups"),
    [
        (np.zeros((2, 2)), None),
        (np.zeros((2, 2)), ["sensors", "actuators"]),
        (rs.pid(2, "PI"), None),
        (rs.pid(2, "PI"), "sensors"),
        (rs.pid(2, "PI"), ["sensors", "actuators"]),
    ],
)
def test_delay_margin_agrees_with_pade_filters(controller, groups):
    design = tuned(controller, groups=groups)
    margin = rs.delay_margin(design, tol=0.2)
    assert 0 < margin.lower <= margin.upper < np.inf
    for shares in product((0, 1), repeat=4):
        is_by_sensor = shares[:2] == shares[2:]
        if groups != "sensors" or is_by_sensor:
            assert is_stable(design, margin.lower * np.array(shares))
    pairs = product(LAGS.input_labels, LAGS.output_labels)
    worst = np.array(
        [
            next(late for name, late in margin.parameters.items() if u in name and y in name)
            for u, y in pairs
        ]
    )
    assert is_stable(design, 0.98 * worst)
    assert not is_stable(design, 1.02 * worst)
    assert not any("integral" in name for name in margin.parameters)


def test_delay_margin_refuses_a_list_of_plants():
    design = rs.tune([LAGS, LAGS], PINNED, bounds=(PINNED, PINNED), feedback="output", effort=0)
    with pytest.raises(TypeError, match="list of plants"):
        rs.delay_margin(design)


@pytest.mark.parametrize("kind", ["PI", "PD"])
def test_a_pids_links_are_named_by_their_signals(kind):
    shape = rs.pid(2, kind, tf=0.5 if kind == "PD" else None)
    network = {"delay": [[0.05, 0], [0, 0]], "survive": [[0, 1], [0, 0]]}
    gains = np.array([[0.2, 0.02], [0.02, 0.2]])
    goal = rs.hinf_goal(loop="S", limit=5)
    options = {"bounds": (gains, gains), "feedback": "output", "effort": 0}
    text = str(rs.tune(LAGS, shape, goal, **options, **network).goals)
    assert "delays of up to 0.05 on heat from temp\n" in text
    assert "lost, and no other: heat from level" in text
    assert "integral" not in text
    assert "filter" not in text
