"""Kundur's two areas: the fewest late links that are proved to give 10 % damping.

The feedback is static, from the four machines' speeds to their exciters. A machine's own speed is
free and prompt; any other may be up to 100 ms late. This needs the andes extra.
"""

import andes
import control as ct
import numpy as np
from common import parser, save

import robsparse as rs

BAND = 1, 15  # rad/s: the electromechanical modes
DELAYS = 0, 0.05, 0.1

args = parser(__doc__).parse_args()
files = andes.get_case("kundur/kundur.raw"), andes.get_case("kundur/kundur_full.dyr")
speeds = [f"omega_GENROU_{k}" for k in (1, 2, 3, 4)]
exciters = [f"vref_{k}" for k in (1, 2, 3, 4)]
grid = rs.from_andes(files)[speeds, exciters]
local, zero = np.eye(4, dtype=bool), np.zeros((4, 4))
remote = ~local


def true_damping(K: np.ndarray, delay: float) -> float:
    """The least in the band, from python-control's poles with a Pade approximant on each link."""
    late = ct.append(*[ct.ss(ct.tf(*ct.pade(delay, 6)))] * 4)
    poles = ct.feedback(grid, late * (K * remote) + K * local).poles()
    poles = poles[(abs(poles) >= BAND[0]) & (abs(poles) <= BAND[1])]
    return min(-poles.real / abs(poles))


goal = rs.pole_goal(damping=0.1, band=BAND)
effort = 0 if args.small else 1
try:
    best_local = rs.tune(grid, zero, goal, mask=local, effort=effort)
except rs.InfeasibleError as error:
    print(f"With no remote link: {error}\n")
    best_local = error.nearest

links = np.where(remote, np.arange(16).reshape(4, 4), -1)  # a negative label is free of charge
allowed = np.ones((4, 4), bool)
if args.small:  # offer one remote link only, from machine 3 to exciter 2
    allowed = local.copy()
    allowed[1, 2] = True
design = rs.tune(
    grid, zero, goal, mask=allowed, groups=links, delay=max(DELAYS) * remote, effort=effort
)
print(design)

print("\nTrue damping, with every remote link late by")
print(" " * 18 + "".join(f"{1000 * delay:6.0f} ms" for delay in DELAYS))
for name, K in {"open loop": zero, "best local gain": best_local.K, "the design": design.K}.items():
    print(f"  {name:16}" + "".join(f"{100 * true_damping(K, delay):7.2f} %" for delay in DELAYS))

save({"wide_area_poles": design.plot(), "wide_area_gain": rs.sparsity_plot(design)}, args)
