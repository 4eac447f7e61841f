"""Hold the angle across one line of the New England grid, with two links in place of LQR's 90."""

import time
from decimal import ROUND_CEILING, Decimal

import control as ct
import numpy as np
from common import new_england, parser, save

import robsparse as rs


def rounded_up(bound: float) -> str:
    return f"{(100 * Decimal(bound)).quantize(Decimal('0.1'), ROUND_CEILING)} %"


args = parser(__doc__).parse_args()
net, sys, _ = new_england(3 if args.small else 10)
states = np.eye(sys.nstates)
across = states[1] - states[2]  # theta_31 - theta_32
Q, R = states + 1e4 * np.outer(across, across), np.eye(sys.ninputs)
K_lqr, _, _ = ct.lqr(sys, Q, R)
plant, groups = rs.lqr_plant(sys, Q, R), rs.machine_groups(sys)
unc = rs.link_uncertainty(net, 31, 32, 0.30, constant=True)

start = time.perf_counter()
design = rs.sparsify(plant, K_lqr, unc, groups=groups, nnz=2)
print(f"{design}\n  designed and certified in {time.perf_counter() - start:.1f} s\n")
local = rs.sparsify(plant, K_lqr, unc, mask=groups < 0, nnz=np.sum(groups < 0))

print(f"{'deviation from the nominal LQR loop':<36}{'links':>6}", end="")
print("".join(f"{name:>18}" for name in ("H2, attained", "H2, bound", "H-infinity, bound")))
for name, links, proof in (
    ("LQR", groups.max() + 1, rs.certify(plant, K_lqr, K_lqr, unc)),
    ("sparse", design.nnz, design),
    ("local only", 0, local),
):
    cells = f"{100 * proof.r2_attained:.1f} %", *map(rounded_up, (proof.r2_bound, proof.rinf_bound))
    print(f"{name:<36}{links:>6}" + "".join(f"{cell:>18}" for cell in cells))
print()

plots = {
    "ieee39_design": design.plot(),
    "ieee39_links": rs.link_graph_plot(design),
    "ieee39_samples": rs.samples_plot(design),
    "ieee39_schatten": rs.schatten_plot(design),
}
save(plots, args)
