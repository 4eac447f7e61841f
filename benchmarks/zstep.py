"""On IEEE 39: the tuned Z-step, plain PICOS with QICS, and whole designs by sparsify.

Needs the qics extra, and about five minutes.
"""

import time
import warnings

import numpy as np
from measure import isolated, timed
from plants import swing

import robsparse as rs

net = rs.ieee39()
sys, K_lqr = rs.swing_model(net), swing(net).gain()
uncertainties = {on: rs.link_uncertainty(net, 31, 32, 0.30, on=on) for on in ("speed", "angle")}


def three_steps(solver: str) -> tuple[np.ndarray, list[np.ndarray]]:
    warnings.simplefilter("ignore")
    rs.bilinear_solve(rs.swing_model(rs.PowerNetwork([1], 0, 1, 1)), [1, 1], solver=solver)  # JIT
    marks = [time.perf_counter()]
    design = rs.bilinear_solve(
        sys,
        K_lqr,
        uncertainties["speed"],
        max_iter=3,
        solver=solver,
        callback=lambda step: marks.append(time.perf_counter()),
    )
    return np.diff(marks), [step.K for step in design.history]


if __name__ == "__main__":
    (tuned, ours), tuned_memory = isolated(three_steps, "cvxopt")
    (plain, theirs), plain_memory = isolated(three_steps, "qics")
    for k, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        times = f"tuned {tuned[k]:.1f} s, plain {plain[k]:.1f} s, ratio {plain[k] / tuned[k]:.1f}"
        print(
            f"step {k + 1}: {times}, K differs by {np.linalg.norm(a - b) / np.linalg.norm(b):.3%}"
        )
    print(f"peak memory: tuned {tuned_memory:.2f} GB, plain {plain_memory:.2f} GB")
    for on, nnz in ((None, 9), ("speed", 15), ("angle", 15)):
        d, seconds = timed(rs.sparsify, sys, K_lqr, uncertainties.get(on), nnz=nnz, lambda1=0.5)
        cost = d.h2_bound**2 + 0.5 * d.hinf_bound
        print(
            f"sparsify, uncertainty {on}, nnz {d.nnz}: cost {cost:.4f}, R2 {d.r2:.1%}, "
            f"Rinf {d.rinf:.1%}, {seconds:.1f} s = {seconds / plain.mean():.3f} plain steps"
        )
