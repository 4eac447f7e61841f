"""The benchmark problems."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as la
from pypower.case118 import case118

import robsparse as rs


@dataclass(frozen=True)
class LQR:
    A: np.ndarray
    Bd: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    def riccati(self) -> np.ndarray:
        return la.solve_continuous_are(self.A, self.B, self.Q, self.R)

    def gain(self) -> np.ndarray:
        return np.linalg.solve(self.R, self.B.T @ self.riccati())

    def plant(self) -> ct.StateSpace:
        sys = ct.ss(self.A, self.B, np.eye(len(self.A)), 0)
        return rs.lqr_plant(sys, self.Q, self.R, Bd=self.Bd)

    def cost(self, K: np.ndarray) -> float:
        """J(K), without robsparse."""
        X = la.solve_continuous_lyapunov(self.A - self.B @ K, -self.Bd @ self.Bd.T)
        return float(np.trace((self.Q + K.T @ self.R @ K) @ X))


def springs(N: int) -> LQR:
    T = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    B = np.vstack([0 * T, np.eye(N)])
    return LQR(np.block([[0 * T, np.eye(N)], [T, 0 * T]]), B, B, np.eye(2 * N), 10 * np.eye(N))


def spring_gain(N: int) -> np.ndarray:
    """The LQR gain of `springs`, mode by mode, which spares a large Riccati equation."""
    k, V = np.linalg.eigh(-springs(N).A[N:, :N])
    position = np.sqrt(k**2 + 0.1) - k
    return np.hstack([V * position @ V.T, V * np.sqrt(2 * position + 0.1) @ V.T])


def middle_spring(N: int, rel: float) -> rs.Uncertainty:
    stretch = np.eye(N)[N // 2] - np.eye(N)[N // 2 - 1]
    return rs.Uncertainty(np.r_[0 * stretch, -stretch], np.r_[stretch, 0 * stretch], rho=rel)


def biochemical() -> LQR:
    """Five coupled three-state reaction loops, each with one control."""
    weights = np.subtract.outer(np.arange(5), np.arange(5)) / 2
    coupling = np.diag(weights.sum(axis=1)) - weights
    A = np.kron(np.eye(5), [[-1, 0, -3], [3, -1, 0], [0, 3, -1]]) - np.kron(coupling, np.eye(3))
    return LQR(A, 3 * np.eye(15), np.kron(np.eye(5), [[3], [0], [0]]), np.eye(15), np.eye(5))


BIOCHEMICAL_BLOCKS = np.arange(25).reshape(5, 5).repeat(3, axis=1)


def swing(net: rs.PowerNetwork) -> LQR:
    sys = rs.swing_model(net)
    return LQR(sys.A, sys.B, sys.B, np.eye(sys.nstates), 10 * np.eye(sys.ninputs))


def grid118() -> tuple[rs.PowerNetwork, rs.Uncertainty]:
    """Inertia 4 and damping 5 everywhere, with the strongest link known to 30 %."""
    net = rs.power_network(case118(), inertia=4, damping=5)
    i, j = np.unravel_index(net.susceptance.argmax(), net.susceptance.shape)
    return net, rs.link_uncertainty(net, net.buses[i], net.buses[j], 0.30)
