"""Time and peak memory of designs, each in a fresh process. All rows take over an hour.

Usage: python benchmarks/speed.py [--jobs 1,2] [row ...]

A unit is one solve_continuous_are of the plant; from 500 states, one solve_continuous_lyapunov.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
import scipy.linalg as la
from measure import isolated, timed, unit
from plants import LQR, grid118, middle_spring, spring_gain, springs, swing

import robsparse as rs

BUDGETS = [
    *(1212, 1128, 1124, 1120, 1038, 1036, 952, 942, 940, 858, 852, 848, 764, 678, 674, 672, 668),
    *(666, 664, 578, 484, 482, 478, 476, 474, 386, 294, 290, 288, 282, 280, 208, 204, 126, 104, 98),
]


def in_units(seconds: float, problem: LQR, K: np.ndarray) -> str:
    if len(problem.A) < 500:
        return f"{seconds:.1f} s = {seconds / unit(problem):.0f} Riccati solves"
    A, Q = problem.A - problem.B @ K, -problem.Bd @ problem.Bd.T
    one = min(timed(la.solve_continuous_lyapunov, A, Q)[1] for _ in range(1 + (len(A) < 2000)))
    return f"{seconds:.1f} s = {seconds / one:.0f} Lyapunov solves"


def bounds(design: rs.SparseDesign) -> str:
    return f"bounds {design.r2_bound:.4f} and {design.rinf_bound:.4f}"


def path(jobs: int) -> str:
    problem, K = springs(50), spring_gain(50)
    front, seconds = timed(rs.tradeoff, problem.plant(), K, nnz=BUDGETS, lambda1=0, n_jobs=jobs)
    losses = [problem.cost(design.K) / problem.cost(K) - 1 for design in front]
    return f"{in_units(seconds, problem, K)}, mean loss {np.mean(losses):.4%}"


def chain(states: int, robust: bool, jobs: int) -> str:
    problem, K = springs(N := states // 2), spring_gain(N)
    options = {"unc": middle_spring(N, 0.2)} if robust else {"lambda1": 0}
    design, seconds = timed(rs.sparsify, problem.plant(), K, nnz=states - 2, n_jobs=jobs, **options)
    return f"{in_units(seconds, problem, K)}, {bounds(design)}"


def case118(jobs: int) -> str:
    net, unc = grid118()
    K = (problem := swing(net)).gain()
    design, seconds = timed(rs.sparsify, rs.swing_model(net), K, unc, nnz=108, n_jobs=jobs)
    return f"{in_units(seconds, problem, K)}, {bounds(design)}"


def links(constant: bool, jobs: int) -> str:
    net = rs.ieee39()
    design = partial(rs.sparsify, rs.swing_model(net), swing(net).gain(), nnz=15, n_jobs=jobs)
    one = min(timed(design, rs.link_uncertainty(net, 31, 32, 0.3))[1] for _ in range(3))
    pairs = combinations(net.buses, 2)
    found, seconds = timed(
        design, [rs.link_uncertainty(net, *pair, 0.3, constant=constant) for pair in pairs]
    )
    return f"{seconds:.1f} s = {seconds / one:.1f} times one link, {bounds(found)}"


def refusal(jobs: int) -> str:
    """Three uncertain springs, and a budget too small to damp the chain."""
    stretches = np.diff(np.eye(4), axis=0)
    unc = [rs.Uncertainty(np.r_[0 * s, -s], np.r_[s, 0 * s], rho=0.2) for s in stretches]
    design = partial(rs.sparsify, springs(4).plant(), spring_gain(4), unc, n_jobs=jobs)

    def refused() -> int:
        try:
            return design(nnz=1).nnz
        except rs.InfeasibleError as error:
            return error.nearest.nnz

    (nearest, seconds), success = timed(refused), timed(design, nnz=8)[1]
    return f"{seconds:.1f} s = {seconds / success:.2f} times a success; nearest has {nearest}"


ROWS: dict[str, Callable[[int], str]] = {
    "path": path,
    "links": partial(links, False),
    "constant-links": partial(links, True),
    "refusal": refusal,
    "case118": case118,
    **{f"robust-{n}": partial(chain, n, True) for n in (200, 500)},
    **{f"nominal-{n}": partial(chain, n, False) for n in (500, 1000, 2000)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--jobs", default="1,2")
    args = parser.parse_args()
    for row in args.rows:
        for jobs in map(int, args.jobs.split(",")):
            line, memory = isolated(ROWS[row], jobs)
            print(f"{row}, n_jobs={jobs}: {line}, {memory:.2f} GB", flush=True)
