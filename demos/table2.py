"""The paper's Table 2 by Algorithm 1, beside sparsify, with the figures that go with it.

This takes about five minutes, nearly all of it on the row without uncertainty.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import new_england, parser, save

import robsparse as rs

PAPER = {0.0: (9, 0.2135, 0.4942), 0.3: (15, 0.3631, 0.8871)}  # entries, R2, R-infinity

options = parser(__doc__)
options.add_argument("--reweight", type=int, default=3, help="steps that update the weights")
args = options.parse_args()
net, sys, K_lqr = new_england(3 if args.small else 10)


def report(source: str, nnz: int, r2: float, rinf: float, rest: str = "") -> None:
    print(f"  {source:<12}{nnz:>8}{r2:>9.2%}{rinf:>9.2%}{rest}", flush=True)


plots, designs = {}, {}
for rel in (0.3, 0.0):
    unc = rs.link_uncertainty(net, 31, 32, rel, on="speed")
    tol = 0.1 if args.small else 0.01
    design = designs[rel] = rs.bilinear_solve(sys, K_lqr, unc, reweight=args.reweight, tol=tol)
    print(f"\n{rel:.0%} uncertainty: {design.message}")
    bounds = f"{'R2 bound':>11}{'Rinf bound':>12}"
    print(f"  {'':<12}{'entries':>8}{'R2':>9}{'Rinf':>9}{bounds}{'effort':>8}")
    budgets = {design.nnz}
    if not args.small:
        report("paper", *PAPER[rel])
        budgets.add(PAPER[rel][0])
    direct = [rs.sparsify(sys, K_lqr, unc, nnz=nnz, lambda1=0.5) for nnz in sorted(budgets)]
    held = [] if args.small else [{"nnz": max(budgets), "max_control": design.control_ratio}]
    direct += [rs.sparsify(sys, K_lqr, unc, lambda1=0.5, **options) for options in held]
    for source, d in [("Algorithm 1", design), *(("sparsify", d) for d in direct)]:
        r2, rinf = np.ceil(1e4 * np.array([d.r2_bound, d.rinf_bound])) / 1e4  # bounds round up
        rest = f"{r2:>11.2%}{rinf:>12.2%}{d.control_ratio:>8.2f}"
        report(source, d.nnz, d.r2, d.rinf, rest)
    plots[f"table2_convergence_{100 * rel:.0f}"] = rs.convergence_plot(design)

_, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
for column, rel in zip(axes.T, sorted(designs), strict=True):
    plots["table2_patterns"] = rs.sparsity_plot(designs[rel], ax=column[0])
    rs.link_graph_plot(designs[rel], ax=column[1])
    column[1].set_title(f"{rel:.0%} uncertainty")

loops = {
    "LQR": designs[0].reference_loop,
    "nominal design": designs[0],
    "robust design": designs[0.3],
}
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
plots["table2_responses"] = rs.sigma_plot(loops, ax=left)
rs.schatten_plot(loops, ax=right)
save(plots, args)
