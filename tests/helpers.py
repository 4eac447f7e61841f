"""Test problems, and oracles that share no code with robsparse."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as la

import robsparse as rs


def grid(generators):
    full, k = rs.ieee39(), slice(generators)
    net = rs.PowerNetwork(full.buses[k], full.susceptance[k, k], full.inertia[k], full.damping[k])
    sys = rs.swing_model(net)
    return net, sys, ct.lqr(sys, np.eye(2 * generators), 10 * np.eye(generators))[0]


def stable_matrix(rng, n, margin=0.3):
    A = rng.standard_normal((n, n))
    return A - (np.linalg.eigvals(A).real.max() + margin) * np.eye(n)


def norms(sys):
    """H2 and H-infinity, by slycot."""
    return ct.norm(sys, 2, method="slycot"), ct.linfnorm(sys, 1e-10)[0]


def random_deltas(rng, unc):
    """Admissible perturbations, most of them on the boundary."""
    deltas = [rng.standard_normal(block.shape) for block in unc]
    sizes = np.minimum(rng.uniform(0, 3, len(unc)), 1)
    return [
        d * b.rho * s / np.linalg.norm(d, 2) for d, b, s in zip(deltas, unc, sizes, strict=True)
    ]


@dataclass
class Problem:
    """Output feedback u = -K y, with a separate z and uncertainty in A and B."""

    A: np.ndarray
    Bd: np.ndarray
    Bu: np.ndarray
    Cz: np.ndarray
    Dzu: np.ndarray
    Cy: np.ndarray
    K_ref: np.ndarray
    unc: list

    @property
    def sys(self):
        D = np.zeros((len(self.Cz) + len(self.Cy), self.Bd.shape[1] + self.Bu.shape[1]))
        D[: len(self.Cz), self.Bd.shape[1] :] = self.Dzu
        return ct.ss(self.A, np.hstack([self.Bd, self.Bu]), np.vstack([self.Cz, self.Cy]), D)

    def reads(self, block, K):
        """E of the closed loop."""
        EA = 0 if block.EA is None else block.EA
        return EA if block.EB is None else EA - block.EB @ K @ self.Cy

    def loop(self, K, deltas=()):
        A = self.A - self.Bu @ K @ self.Cy
        for block, delta in zip(self.unc, deltas, strict=False):
            A = A + block.D @ delta @ self.reads(block, K)
        return ct.ss(A, self.Bd, self.Cz - self.Dzu @ K @ self.Cy, 0)

    def deviation(self, K, deltas=()):
        return norms(self.loop(K, deltas) - self.loop(self.K_ref))

    def assert_bounds_hold(self, K, certificate, samples=20):
        assert certificate.certified
        rng = np.random.default_rng(1)
        for _ in range(samples if self.unc else 1):
            deltas = random_deltas(rng, self.unc)
            assert self.loop(K, deltas).poles().real.max() < 0
            h2, hinf = self.deviation(K, deltas)
            # The oracle subtracts two loops, which leaves it a floor of round-off.
            h2_floor, hinf_floor = 1e-6 * np.array(norms(self.loop(self.K_ref)))
            assert h2 <= certificate.h2_bound + h2_floor
            assert hinf <= certificate.hinf_bound + hinf_floor

    def in_units(self, rate=1.0, x=1.0, u=1.0):
        x = np.ones(len(self.A)) * x
        rows = rate / x[:, None]
        unc = [
            rs.Uncertainty(
                b.D * rows,
                None if b.EA is None else b.EA * x,
                None if b.EB is None else b.EB / u,
                b.rho,
            )
            for b in self.unc
        ]
        matrices = self.A * x * rows, self.Bd * rows, self.Bu * rows / u, self.Cz * x
        return Problem(*matrices, self.Dzu / u, self.Cy * x, self.K_ref * u, unc)


def random_problem(seed, blocks=1, n=4, load=0.4):
    """`load` is the uncertainty's size, as a fraction of what the reference is proved to bear."""
    rng = np.random.default_rng(seed)
    normal, (m, q, p, z) = rng.standard_normal, (2, 3, 2, 2)
    Bu, Cy, K = normal((n, m)), normal((q, n)), 0.3 * normal((m, q))
    A = stable_matrix(rng, n, 0.8) + Bu @ K @ Cy
    shapes = [(1, 1), (2, 1), (2, 2)]
    shapes = [shapes[(seed + i) % 3] for i in range(blocks)]
    unc = [rs.Uncertainty(normal((n, i)), normal((j, n)), normal((j, m))) for i, j in shapes]
    problem = Problem(A, normal((n, p)), Bu, normal((z, n)), normal((z, m)), Cy, K, unc)
    if unc:
        rho = load * rs.certify(problem.sys, K, K, unc).margin
        problem.unc = [rs.Uncertainty(b.D, b.EA, b.EB, rho) for b in unc]
    return problem


def lqr_problem(A, B, Bd=None, actuator=0.0):
    """Unit weights, and each actuator's gain known to `actuator`."""
    A, B = np.array(A, float), np.array(B, float)
    n, m = B.shape
    K = B.T @ la.solve_continuous_are(A, B, np.eye(n), np.eye(m))
    unc = [rs.Uncertainty(B[:, i], EB=np.eye(m)[i], rho=actuator) for i in range(m) if actuator]
    Bd = B if Bd is None else np.array(Bd, float)
    return Problem(A, Bd, B, np.eye(n + m, n), np.eye(n + m, m, -n), np.eye(n), K, unc)


def lemma_matrix(A, B, C, blocks, X, multipliers, gamma=None):
    """The paper's LMI for blocks (D, E, rho): Lemma 2's, or with gamma Lemma 3's."""
    corner = A @ X + X @ A.T
    borders = [(B.T, gamma), (C @ X, gamma)] if gamma else []
    if not gamma:
        corner = corner + B @ B.T
    for (D, E, rho), e in zip(blocks, multipliers, strict=True):
        corner = corner + e * rho * D @ D.T
        borders.append((rho**0.5 * E @ X, e))
    M = la.block_diag(corner, *(-s * np.eye(len(rows)) for rows, s in borders))
    if borders:
        M[len(A) :, : len(A)] = np.vstack([rows for rows, _ in borders])
        M[: len(A), len(A) :] = M[len(A) :, : len(A)].T
    return M


def is_positive(M):
    if M.diagonal().min() <= 0:
        return False
    root = np.sqrt(M.diagonal())
    return np.linalg.eigvalsh(M / np.outer(root, root))[0] > 0


def cost(design, lambda1=0.5):
    return design.h2_bound**2 + lambda1 * design.hinf_bound


def stop_at(step, error):
    def callback(record):
        if record.step >= step:
            raise error

    return callback
