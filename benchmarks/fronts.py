"""Loss of LQR cost at LQRSP's sparsities, and the time for each front.

Usage: python benchmarks/fronts.py [new_england.npz], a file with A, B1 (disturbances), B2, Q, R.
"""

import sys

import numpy as np
from measure import timed, unit
from plants import BIOCHEMICAL_BLOCKS, LQR, biochemical, springs

import robsparse as rs

# For each budget, LQRSP's loss in per cent.
cases = [
    ("50 masses", springs(50), None, {474: 0.763, 288: 2.340, 204: 3.939, 98: 7.798}),
    ("biochemical", biochemical(), None, {30: 3.295, 24: 5.165}),
    ("biochemical, 1 x 3 blocks", biochemical(), BIOCHEMICAL_BLOCKS, {10: 4.126}),
]
if len(sys.argv) > 1:
    data = np.load(sys.argv[1])
    grid = LQR(*(data[key] for key in ("A", "B1", "B2", "Q", "R")))
    cases.append(("New England", grid, None, {90: 0.421, 37: 1.588}))
    cases.append(("New England, very sparse", grid, None, dict.fromkeys((28, 20, 10))))

for name, problem, groups, theirs in cases:
    K, plant = problem.gain(), problem.plant()
    front, seconds = timed(rs.tradeoff, plant, K, nnz=list(theirs), lambda1=0, groups=groups)
    optimum, units = problem.cost(K), seconds / unit(problem)
    print(f"{name}: J(LQR) = {optimum:.6f}, {seconds:.2f} s = {units:.0f} units")
    for design, (budget, loss) in zip(front, theirs.items(), strict=True):
        ours = 100 * (problem.cost(design.K) / optimum - 1)
        print(f"  nnz {budget:>4}: {ours:8.3f} %", f"  LQRSP {loss:.3f} %" if loss else "")
