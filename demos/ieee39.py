"""Sparsify the New England grid's LQR gain, with one link's susceptance known to 30 %."""

import time

import numpy as np
from common import new_england, parser, save

import robsparse as rs

args = parser(__doc__).parse_args()
net, sys, K_lqr = new_england(3 if args.small else 10)
unc = rs.link_uncertainty(net, 31, 32, 0.30, constant=True)

start = time.perf_counter()
design = rs.sparsify(sys, K_lqr, unc, nnz=5 if args.small else 15, max_control=1.1)
print(f"{design}\n  designed and certified in {time.perf_counter() - start:.1f} s\n")

print(f"{'deviation from the nominal LQR loop':<38}{'LQR':>9}{'sparse':>9}")
print(f"{'entries':<38}{np.count_nonzero(K_lqr):>9}{design.nnz:>9}")
proofs = rs.certify(sys, K_lqr, K_lqr, unc), design.certificate
worst = [rs.worst_case(sys, K, K_lqr, unc) for K in (K_lqr, design.K)]
for norm, field in (("H2", "r2"), ("H-infinity", "rinf")):
    for kind, results, name in (
        ("nominal", proofs, field),
        ("worst found", worst, field),
        ("certified bound", proofs, f"{field}_bound"),
    ):
        cells = "".join(f"{getattr(result, name):>9.2%}" for result in results)
        print(f"{f'{norm}, {kind}':<38}{cells}")
print()

plots = {
    "ieee39_design": design.plot(),
    "ieee39_links": rs.link_graph_plot(design),
    "ieee39_samples": rs.samples_plot(design),
    "ieee39_schatten": rs.schatten_plot(design),
}
save(plots, args)
