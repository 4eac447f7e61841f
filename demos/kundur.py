"""Kundur's two areas: how many machines must hear another to damp the inter-area mode?

This needs the andes extra. With --npcc it runs on the 334 states of the NPCC system instead.
"""

import andes
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from common import parser, save

import robsparse as rs

options = parser(__doc__)
options.add_argument("--npcc", action="store_true", help="use the NPCC system; takes minutes")
args = options.parse_args()
case = "npcc/npcc" if args.npcc else "kundur/kundur"
files = andes.get_case(f"{case}.raw"), andes.get_case(f"{case}_full.dyr")
sys = rs.from_andes(files, angles="relative")

# The cost weighs the machines' angles and speeds, and the disturbances are kicks to the speeds.
angles, speeds = (np.char.startswith(sys.state_labels, kind) for kind in ("delta", "omega"))
Q, R = np.diag(1.0 * angles + 1e4 * speeds), 100 * np.eye(sys.ninputs)
plant = rs.lqr_plant(sys, Q, R, Bd=np.eye(sys.nstates)[:, speeds])
K_lqr, _, _ = ct.lqr(sys, Q, R)


def damping(K: np.ndarray) -> float:
    """In per cent, of the least damped mode in the inter-area band."""
    poles = np.linalg.eigvals(sys.A - sys.B @ K)
    poles = poles[(poles.imag > 2 * np.pi * 0.1) & (poles.imag < 2 * np.pi * 0.8)]
    return 100 * min(-poles.real / abs(poles))


groups = rs.machine_groups(sys)
budgets = [0, 30, 100] if args.npcc else [0, 2] if args.small else [0, 1, 2, 3, 4, 6, 9, 12]
effort = 0 if args.small else 1
front = rs.tradeoff(plant, K_lqr, groups=groups, nnz=budgets, lambda1=0, effort=effort)
print(f"open loop: {damping(0 * K_lqr):.1f} %; LQR, with {groups.max() + 1} remote links: ", end="")
print(f"{damping(K_lqr):.1f} %; its local part alone: {damping(K_lqr * (groups < 0)):.1f} %")
for design in front:
    print(
        f"{design.nnz:>4} remote links: {damping(design.K):5.1f} %, at {design.r2**2:.1%} more cost"
    )

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(budgets, [damping(design.K) for design in front], "o-", label="sparse designs")
ax.axhline(damping(K_lqr), color="black", linestyle="--", label="LQR")
ax.axhline(damping(0 * K_lqr), color="black", linestyle=":", label="open loop")
ax.set(xlabel="remote links", ylabel="damping of the inter-area mode (%)", ylim=(0, None))
ax.legend()
plots = {"kundur_damping": ct.ControlPlot(np.empty(0), np.array([[ax]]), figure)}
save(plots | {"kundur_links": rs.link_graph_plot(front[len(front) // 2])}, args)
