"""How much LQR cost does a chain of masses and springs lose as its gain thins out?"""

import control as ct
import numpy as np
from common import parser, save

import robsparse as rs

args = parser(__doc__).parse_args()
N = 4 if args.small else 50
T = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
A, B = np.block([[0 * T, np.eye(N)], [T, 0 * T]]), np.vstack([0 * T, np.eye(N)])
states = [f"{kind}_{i}" for kind in "pv" for i in range(N)]
chain = ct.ss(A, B, np.eye(2 * N), 0, states=states, inputs=[f"f_{i}" for i in range(N)])

Q, R = np.eye(2 * N), 10 * np.eye(N)
K_lqr, _, _ = ct.lqr(chain, Q, R)
budgets = [N * per_mass for per_mass in (2, 3, 4, 6, 8, 12, 16)]
front = rs.tradeoff(rs.lqr_plant(chain, Q, R), K_lqr, nnz=budgets, lambda1=0)
print(front)
for design in front:
    print(f"{design.nnz:>5} of {K_lqr.size} entries lose {design.r2**2:.3%} of the LQR cost")
save({"springs_tradeoff": front.plot(), "springs_pattern": rs.sparsity_plot(front[2])}, args)
