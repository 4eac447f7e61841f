"""Other grids: PYPOWER's 57-bus and 118-bus cases, each with its strongest link uncertain.

The cases carry no machine data, so every generator gets an inertia of 4 and a damping of 5.
"""

import control as ct
import numpy as np
from common import parser, save
from pypower.case9 import case9
from pypower.case57 import case57
from pypower.case118 import case118

import robsparse as rs

args = parser(__doc__).parse_args()
plots = {}
for case in [case9] if args.small else [case57, case118]:
    net = rs.power_network(case(), inertia=4, damping=5)
    sys, N = rs.swing_model(net), len(net.buses)
    K_lqr, _, _ = ct.lqr(sys, np.eye(2 * N), 10 * np.eye(N))
    ends = [net.buses[i] for i in np.unravel_index(net.susceptance.argmax(), (N, N))]
    design = rs.sparsify(sys, K_lqr, rs.link_uncertainty(net, *ends, 0.30), nnz=2 * N)
    print(f"{case.__name__}, link {ends[0]}-{ends[1]} known to 30 %\n{design}\n")
    plots[f"{case.__name__}_design"] = design.plot()
    plots[f"{case.__name__}_links"] = rs.link_graph_plot(design)
save(plots, args)
