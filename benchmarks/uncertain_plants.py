"""Published problems with real parameters, and an oracle that uses none of robsparse's bounds."""

from itertools import product

import control as ct
import numpy as np
import scipy.linalg as la

import robsparse as rs


def two_carts() -> rs.USS:
    """Wie and Bernstein's benchmark, closed by the lead controller of MathWorks' example."""
    k, m1, m2 = (rs.ureal(name, 1, percent=20) for name in ("k", "m1", "m2"))
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k / m1, k / m1, 0, 0], [k / m2, -k / m2, 0, 0]]
    plant = rs.uss(A, [[0], [0], [1 / m1], [0]], [[0, 1, 0, 0]], 0)
    return (plant * (100 * ct.tf([1, 1], [0.001, 1]) ** 3)).feedback()


def de_gaston() -> rs.USS:
    """De Gaston and Safonov's loop."""
    q1 = rs.ureal("q1", 800, plusminus=80)
    q2, q3 = rs.ureal("q2", 4, plusminus=0.2), rs.ureal("q3", 6, plusminus=0.3)
    return (rs.uss(-q2, 1, q1, 0) * rs.uss(-q3, 1, 1, 0) * ct.tf([1, 2], [1, 10, 0])).feedback()


def oscillator(c, k) -> rs.USS:
    return rs.uss([[0, 1], [-k, -c]], [[0], [1]], [[1, 0]], 0)


def aircraft() -> rs.USS:
    """Ferreres' transport aircraft, with 14 parameters."""
    given = {"Yb": -0.082, "Yp": 0.010827, "Yr": 0.060268, "Ydp": 0.002, "Ydr": 0.0118}
    given |= {"Lb": -0.84, "Lp": -0.76, "Lr": 0.74, "Ldp": 0.095, "Ldr": 0.06}
    given |= {"Nb": 0.092, "Np": -0.23, "Nr": -0.114, "Ndr": -0.151}
    p = {name: rs.ureal(name, value, percent=10) for name, value in given.items()}
    gV, a = 0.146418, np.radians(8)
    c, side = -np.radians(1) / gV, [p["Yb"], p["Yp"], p["Yr"], 0]
    A = [
        [p["Yb"], p["Yp"] + np.sin(a), p["Yr"] - np.cos(a), gV],
        [p["Lb"], p["Lp"], p["Lr"], 0],
        [p["Nb"], p["Np"], p["Nr"], 0],
        [0, 1, 0.14, 0],
    ]
    B = [[p["Ydp"], p["Ydr"]], [p["Ldp"], p["Ldr"]], [0, p["Ndr"]], [0, 0]]
    C, D = [[c * x for x in side], *np.eye(4)[1:]], [[c * x for x in B[0]], *np.zeros((3, 2))]
    actuators = ct.append(
        ct.ss(ct.tf([-1.77, 399], [1, 48.2, 399])),
        ct.ss(ct.tf([2.6, -1185, 27350], [1, 77.7, 3331, 27350])),
    )
    K = [[-629.8858, 11.5254, 3.3110, 9.4278], [285.9496, 0.3693, -2.6301, -0.5489]]
    return (rs.uss(A, B, C, D) * actuators).feedback(K)


def pendulum(percent: float = 10) -> rs.USS:
    """A pendulum on a cart, with its mass and its length uncertain."""
    m, L = rs.ureal("m", 0.2, percent=percent), rs.ureal("l", 0.3, percent=percent)
    M, b, inertia, g = 0.5, 0.1, 0.006, 9.8
    J, p = inertia + m * L**2, inertia * (M + m) + M * m * L**2
    A = [
        [0, 1, 0, 0],
        [0, -J * b / p, m**2 * g * L**2 / p, 0],
        [0, 0, 0, 1],
        [0, -m * L * b / p, m * g * L * (M + m) / p, 0],
    ]
    return rs.uss(A, [[0], [J / p], [0], [m * L / p]], np.eye(4), 0)


def acc() -> tuple[rs.USS, np.ndarray]:
    """The two carts with unit masses and one spring, as an LQR problem, and its gain."""
    k = rs.ureal("k", 1.25, plusminus=0.75)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    sys = rs.uss(A, [[0], [0], [1], [0]], np.eye(4), 0)
    return rs.lqr_plant(sys, np.eye(4), 1), ct.lqr(sys.nominal, np.eye(4), 1)[0]


def chain(uncertain, spread: float, masses: int = 10) -> tuple[rs.USS, np.ndarray]:
    """Masses between two walls, with some of the unit springs uncertain."""
    springs = [
        rs.ureal(f"k{i}", 1, plusminus=spread) if i in uncertain else 1 for i in range(masses + 1)
    ]
    stretch = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, -1)
    T = -stretch.T @ rs.umat(np.diag(np.array(springs, object))) @ stretch
    one, zero = np.eye(masses), np.zeros((masses, masses))
    sys = rs.uss([[zero, one], [T, zero]], np.vstack([zero, one]), np.eye(2 * masses), 0)
    Q, R = np.eye(2 * masses), 10 * one
    return rs.lqr_plant(sys, Q, R), ct.lqr(sys.nominal, Q, R)[0]


def as_blocks(plant: rs.USS) -> list[rs.Uncertainty]:
    """Parameters that each change A by rank one, as the lemmas take them."""
    blocks = []
    for name, parameter in plant.parameters.items():
        U, sizes, V = np.linalg.svd(plant.subs(**{name: parameter.range[1]}).A - plant.nominal.A)
        blocks.append(rs.Uncertainty(U[:, 0], V[0], rho=sizes[0]))
    return blocks


def grid_of(usys: rs.USS, points: int) -> list[dict[str, float]]:
    axes = {name: np.linspace(*p.range, points) for name, p in usys.parameters.items()}
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def closed(sys: ct.StateSpace, K: np.ndarray) -> ct.StateSpace:
    """The loop u = -K y on the last inputs and outputs."""
    return sys.lft(ct.ss([], [], [], -K, dt=sys.dt), *K.shape)


def late_loop(sys: ct.StateSpace, K: np.ndarray, delays: np.ndarray) -> ct.StateSpace:
    """`closed`, with each entry behind a Pade filter of order 6, or behind whole samples."""
    used, (m, q) = np.argwhere(K), K.shape
    filters = []
    for i, j in used:
        if sys.dt:
            filters.append(ct.ss(ct.tf(1, np.eye(1, int(delays[i, j]) + 1)[0], sys.dt)))
        elif delays[i, j]:
            F = ct.ss(ct.tf(*ct.pade(1, 6)))
            filters.append(ct.ss(F.A / delays[i, j], F.B / delays[i, j], F.C, F.D))
        else:
            filters.append(ct.ss([], [], [], 1))
    gains = -np.eye(m)[:, used[:, 0]] * K[K != 0]
    return sys.lft(gains * ct.append(*filters) * np.eye(q)[used[:, 1]], m, q)


def h2(sys: ct.StateSpace) -> float:
    if sys.dt:
        stable, solve = abs(sys.poles()).max() < 1, la.solve_discrete_lyapunov
    else:
        stable, solve = sys.poles().real.max() < 0, lambda A, Q: la.solve_continuous_lyapunov(A, -Q)
    if not stable:
        return np.inf
    square = np.trace(sys.C @ solve(sys.A, sys.B @ sys.B.T) @ sys.C.T) + np.sum(sys.D**2)
    return max(square, 0) ** 0.5


def true_worst(plant: rs.USS, K: np.ndarray, K_ref: np.ndarray, points: int, norm=h2) -> float:
    """The largest relative deviation over a grid of the parameters."""
    reference = closed(plant.nominal, K_ref)
    loops = (closed(plant.subs(**values), K) for values in grid_of(plant, points))
    return max(norm(loop - reference) for loop in loops) / norm(reference)
