"""Do stronger links need more entries? One design for each uncertain link of IEEE 39.

Also: the entries at a link as its uncertainty grows, for generators 2-3 and 4-5.
"""

import numpy as np
from common import new_england, parser, save

import robsparse as rs

options = parser(__doc__)
options.add_argument("--on", choices=["speed", "angle"], default="speed", help="speed: as printed")
options.add_argument("--method", choices=["sparsify", "bilinear"], default="sparsify")
options.add_argument("--jobs", type=int, default=-1, help="worker processes; -1 for all cores")
options.add_argument("--cache", help="folder in which to keep designs, so that a run can resume")
args = options.parse_args()
net, _, K_lqr = new_england(3 if args.small else 10)

settings = {"on": args.on, "method": args.method, "n_jobs": args.jobs, "cache": args.cache}

study = rs.link_study(net, K_lqr, 0.30, **settings)
print(study)
weaker = np.minimum(study.correlation, study.merged_correlation)
verdict = "holds" if weaker > 0.7 else "holds weakly" if weaker > 0.3 else "does not show"
print(f"The claim that stronger links need more entries {verdict} here.\n")

links = [(31, 32)] if args.small else [(31, 32), (33, 34)]
growth = rs.radius_study(net, K_lqr, links, np.linspace(0, 0.3, 2 if args.small else 7), **settings)
print(growth)

plots = {
    "susceptance": rs.link_map_plot(net),
    f"link_study_{args.on}": study.plot(),
    f"radius_study_{args.on}": growth.plot(),
}
save(plots, args)
