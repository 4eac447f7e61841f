"""The New England grid on a real network: local wires are free; remote links cost, lag and fail."""

import numpy as np
from common import new_england, parser, save

import robsparse as rs

args = parser(__doc__).parse_args()
net, sys, K_lqr = new_england(3 if args.small else 10)
plant = rs.lqr_plant(sys, np.eye(sys.nstates), 10)

# A link's price is the electrical distance between its ends, over the average.
inverse = np.linalg.pinv(np.diag(net.susceptance.sum(axis=1)) - net.susceptance)
distance = inverse.diagonal() + inverse.diagonal()[:, None] - 2 * inverse
remote = np.tile(~np.eye(len(net.buses), dtype=bool), 2)
price = np.tile(distance / distance.mean(), 2) * remote
hazards = {"delay": 0.1 * remote, "survive": remote}
options = {"price": price, "max_price": 3 if args.small else 5, "lambda1": 0, "max_control": 1.1}
options |= {"effort": 0, "tol": 0.5} if args.small else {"tol": 0.1}

design = rs.sparsify(plant, K_lqr, **options, **hazards)
failures = rs.link_failures(plant, design.K, K_lqr)
margin = rs.delay_margin(plant, design.K, links=remote, effort=0.2)
print(design, failures, margin, sep="\n\n")
gains = {"local wires alone": K_lqr * ~remote, "LQR cut to these links": K_lqr * (design.K != 0)}
for name, K in (gains | {"the design": design.K}).items():
    print(f"{name:<24}H2 deviation {rs.certify(plant, K, K_lqr).r2:6.1%}")

save({"network_graph": rs.link_graph_plot(design), "network_failures": failures.plot()}, args)
design.to_csv(path := args.out / "network_links.csv")
print(f"wrote {path}")
