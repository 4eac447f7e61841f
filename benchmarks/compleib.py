"""Halve the entries of each plant's LQR gain, nominally and with 10 % on each actuator's gain.

Usage: python benchmarks/compleib.py plants.npz, a file with NAME/A, NAME/B and NAME/B1
(disturbances). Each bound is held against worst_case, and against sampled gains by slycot.
"""

import sys

import control as ct
import numpy as np
from measure import timed
from plants import LQR

import robsparse as rs


def sampled_r2(problem: LQR, K: np.ndarray, K_ref: np.ndarray, rho: float) -> float:
    """The largest relative H2 deviation over a few extreme actuator gains."""

    def loop(K: np.ndarray, gains: np.ndarray) -> ct.StateSpace:
        A = problem.A - problem.B * gains @ K
        return ct.ss(A, problem.Bd, np.vstack([np.eye(len(A)), -K]), 0)

    reference = loop(K_ref, np.ones(len(K)))
    corners = 1 + rho * np.random.default_rng(0).choice([-1, 1], (6, len(K)))
    norms = [ct.norm(loop(K, gains) - reference, 2, method="slycot") for gains in corners]
    return max(norms) / ct.norm(reference, 2, method="slycot")


data = np.load(sys.argv[1])
for name in sorted({key.split("/")[0] for key in data}):
    A, Bd, B = (data[f"{name}/{key}"] for key in ("A", "B1", "B"))
    n, m = B.shape
    problem = LQR(A, Bd, B, np.eye(n), np.eye(m))
    plant, K = problem.plant(), problem.gain()
    for rho in (0, 0.1):
        unc = [rs.Uncertainty(B[:, i], EB=np.eye(m)[i], rho=rho) for i in range(m)]
        try:
            design, seconds = timed(rs.sparsify, plant, K, unc, nnz=K.size // 2)
        except rs.InfeasibleError as error:
            print(f"{name:<7} rho {rho:<4}{error}")
            continue
        worst = rs.worst_case(plant, design.K, K, unc)
        holds = worst.r2 <= design.r2_bound + 1e-12 and worst.rinf <= design.rinf_bound + 1e-12
        print(
            f"{name:<7} rho {rho:<4} nnz {design.nnz:>3}, {seconds:4.1f} s:  r2 sampled "
            f"{sampled_r2(problem, design.K, K, rho):.4f}, worst {worst.r2:.4f}, bound "
            f"{design.r2_bound:.4f};  rinf worst {worst.rinf:.4f}, bound {design.rinf_bound:.4f}"
            f"{'' if holds else '  BOUND BROKEN'}",
            flush=True,
        )
