"""Tuning problems with known answers. Each function returns a cost that python-control computed."""

from functools import partial

import control as ct
import numpy as np
from scipy.optimize import minimize

import robsparse as rs

s = ct.tf("s")


def judged(design, plant, norm="inf"):
    assert design.certified
    loop = plant.lft(-design.controller)
    assert loop.poles().real.max() < 0
    return ct.norm(loop, norm, tol=1e-8, print_warning=False)


def four_disks(order):
    """Enns' four disks on a flexible shaft."""
    A = np.eye(8, k=-1)
    A[0, :6] = -np.array([0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982])
    B = np.outer(np.eye(8)[0], [1, 0, 1])
    z = 1e-3 * np.array([0, 0, 0, 0, 0.55, 11, 1.32, 18])
    y = [0, 0, 6.4432e-3, 2.3196e-3, 7.1252e-2, 1.0002, 0.10455, 0.99551]
    plant = ct.ss(A, B, [z, np.zeros(8), y], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    return judged(rs.tune(plant, 0, order=order), plant)


def mixed_sensitivity(kind):
    """Skogestad and Postlethwaite's example, for the norm of [W S; K S]."""
    G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
    W = (s / 1.5 + 10) / (s + 0.001)
    weights = ct.append(ct.ss(W), ct.ss([], [], [], np.eye(2)))
    ports = ct.ss([], [], [], [[1, 0], [0, 1], [1, 0]]) * ct.ss([], [], [], [[1, 1, 0], [0, 0, 1]])
    both = ct.append(ct.ss([], [], [], 1), ct.ss(G), ct.ss([], [], [], 1))
    plant = weights * ports * both * np.array([[1, 0], [0, 1], [0, 1]])
    return judged(rs.tune(plant, rs.pid(kind=kind)), plant)


def largest_integral_gain(limit):
    """Astrom, Panagopoulos and Hagglund's PI design for three equal lags; the cost is 1 / ki."""
    G = 1 / (s + 1) ** 3
    load = rs.hinf_goal(loop="S", weight=1 / (s * (1000 * s + 1)))
    design = rs.tune(G, rs.pid(kind="PI"), [load, rs.hinf_goal(loop="S", limit=limit)])
    assert ct.norm(ct.feedback(1, G * design.controller), "inf") <= limit * (1 + 1e-6)
    return 1 / design.ki.item()


def platoon(lags):
    """Each car has a gap, a speed and an acceleration; gusts push, and gaps and commands count."""
    n = len(lags)
    A = [[0] * (3 * n) for _ in range(3 * n)]
    B = [[0] * (2 * n) for _ in range(3 * n)]
    for i, lag in enumerate(lags):
        gap, speed, acceleration = 3 * i, 3 * i + 1, 3 * i + 2
        A[gap][speed], A[speed][acceleration], A[acceleration][acceleration] = -1, 1, -1 / lag
        if i:
            A[gap][speed - 3] = 1
        B[speed][i], B[acceleration][n + i] = 1, 1 / lag
    C = np.vstack([np.eye(3 * n)[::3], np.zeros((n, 3 * n))])
    return A, B, C, np.diag([0] * n + [0.3] * n)


def platoon_ties(n):
    """Each car reads its own three states, and the speed and acceleration of the one ahead."""
    return np.kron(np.eye(n), [1, 2, 3]) + np.kron(np.eye(n, k=-1), [0, 4, 5])


def tied_platoon(n=6):
    """The worst H2 norm at the corners of the lags, over that of a direct search on five gains."""
    ties = platoon_ties(n)
    lags = [rs.ureal(f"lag{i}", 0.5, range=(0.4, 0.6)) for i in range(n)]
    plant = rs.uss(*platoon(lags))
    design = rs.tune(plant, 0 * ties, rs.h2_goal(), ties=ties, mask=ties != 0, feedback="state")
    assert design.certified

    def worst(K, corners):
        norms = []
        for corner in corners:
            A, B, C, D = map(np.array, platoon(corner))
            loop = ct.ss(A - B[:, n:] @ K, B[:, :n], C - D[:, n:] @ K, 0)
            norms.append(ct.norm(loop, 2) if loop.poles().real.max() < 0 else 1e6)
        return max(norms)

    def gain(numbers):
        return np.append(0, numbers)[ties.astype(int)]

    corners = 0.4 + 0.2 * np.indices([2] * n).reshape(n, -1).T
    ends = corners[[0, -1]]
    found = minimize(lambda x: worst(gain(x), ends), [-1, 3, 1, -1, 0], method="Nelder-Mead")
    return worst(design.K, corners) / worst(gain(found.x), corners)


def kundur():
    """The remote links for 10 % damping, from speeds to exciters, each up to 100 ms late."""
    import andes

    files = andes.get_case("kundur/kundur.raw"), andes.get_case("kundur/kundur_full.dyr")
    speeds = [f"omega_GENROU_{k}" for k in (1, 2, 3, 4)]
    grid = rs.from_andes(files)[speeds, [f"vref_{k}" for k in (1, 2, 3, 4)]]
    remote = 1 - np.eye(4)
    links = np.where(remote, np.arange(16).reshape(4, 4), -1)
    goal = rs.pole_goal(damping=0.1, band=(1, 15))
    design = rs.tune(grid, np.zeros((4, 4)), goal, groups=links, delay=0.1 * remote)
    assert design.certified
    for delay in (1e-6, 0.05, 0.1):
        late = ct.append(*[ct.ss(ct.tf(*ct.pade(delay, 5)))] * 4)
        controller = late * (design.K * remote) + design.K * np.eye(4)
        poles = ct.feedback(ct.ss(grid.A, grid.B, grid.C, grid.D), controller).poles()
        poles = poles[(abs(poles) >= 1) & (abs(poles) <= 15)]
        assert min(-poles.real / abs(poles)) >= 0.1
    return design.nnz


PROBLEMS = [
    ("four disks order 1", partial(four_disks, 1), 1.4256),
    ("four disks order 2", partial(four_disks, 2), 1.2438),
    ("four disks order 3", partial(four_disks, 3), 1.193),
    ("mixed sensitivity PI", partial(mixed_sensitivity, "PI"), 2.002),
    ("mixed sensitivity PID", partial(mixed_sensitivity, "PID"), 1.404),
    ("integral gain, S of 1.4", partial(largest_integral_gain, 1.4), 1 / 0.3253),
    ("integral gain, S of 2", partial(largest_integral_gain, 2), 1 / 0.6852),
    ("tied platoon", tied_platoon, 1.0),
    ("Kundur, remote links", kundur, 1),
]
