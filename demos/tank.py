"""Which level sensors does a sampled LQG controller of the quadruple tank need?

The tank is Johansson's, at its minimum-phase setting, with both valves known to 5 %.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from common import parser, save

import robsparse as rs

args, dt = parser(__doc__).parse_args(), 5.0
valve1 = rs.ureal("valve1", 0.7, percent=5)
valve2 = 0.6 if args.small else rs.ureal("valve2", 0.6, percent=5)
area, lag = np.array([28, 32, 28, 32]), np.array([62, 90, 23, 30])
A = (np.eye(4, k=2) - np.eye(4)) * (area / lag) / area[:, None]
flows = rs.umat([[valve1, 0], [0, valve2], [0, 1 - valve2], [1 - valve1, 0]])
B = np.diag(1 / area) @ flows @ np.diag([3.33, 3.35])

# Against inflows and the sensors' noise, what is to stay close is the two lower levels, their
# drift over ten minutes, and the pumps' voltages.
Bd, lower, noise, effort = np.eye(6, 4) / area, np.eye(2, 4), 0.1, 0.3
A = np.block([[A, np.zeros((4, 2))], [lower, -np.eye(2) / 600]])
C = np.vstack([np.eye(2, 6), 0.02 * np.eye(2, 6, 4), np.zeros((2, 6)), np.eye(4, 6)])
D = np.zeros((10, 10))
D[4:6, 8:], D[6:, 4:8] = effort * np.eye(2), noise * np.eye(4)
tanks, sensors = range(1, 5), [f"sensor_{i}" for i in range(1, 5)]
inputs = [f"{kind}_{i}" for kind in ("inflow", "noise") for i in tanks] + ["pump_1", "pump_2"]
outputs = [f"{kind}_{i}" for kind in ("level", "drift", "volts") for i in (1, 2)] + sensors
B = [[Bd, 0 * Bd, np.eye(6, 4) @ B]]
plant = rs.uss(A, B, C, D, inputs=inputs, outputs=outputs).sample(dt)

# LQG, with an integrator on each of the two lower levels.
Ad, Gd, Bu = plant.nominal.A[:4, :4], plant.nominal.B[:4, :4], plant.nominal.B[:4, 8:]
Q = np.diag([1, 1, 0, 0, 0.01, 0.01])
F, _, _ = ct.dlqr(Ad, Bu, Q, effort**2 * np.eye(2), integral_action=lower)
L, _, _ = ct.dlqe(Ad, Gd, np.eye(4), np.eye(4), noise**2 * np.eye(4))
Ak = np.block([[Ad - L - Bu @ F[:, :4], -Bu @ F[:, 4:]], [0 * lower, np.eye(2)]])
lqg = ct.ss(Ak, np.vstack([L, lower]), F, 0, dt)

quick = {"effort": 0, "tol": 0.5, "lambda1": 0} if args.small else {"tol": 0.1}
design = rs.sparsify(plant, lqg, groups="sensors", nnz=2, **quick)
kept = [name for name, used in zip(sensors, design.K[:, 6:].any(axis=0), strict=True) if used]
print(f"{design}\n  keeps {' and '.join(kept)}; proof checked again: {design.verify()}")
unplugged = lqg * np.diag(1.0 * design.K[:, 6:].any(axis=0))
naive = rs.worst_case(plant, unplugged, lqg).r2
print(f"worst H2 deviation: {design.r2_attained:.1%}; by unplugging the others, {naive:.1%}")

figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
loops = [(sys.lft(-design.controller, 2, 4), "tab:blue", 0.7) for sys in plant.draw(12)]
for loop, colour, width in [*loops, (design.reference_loop, "black", 2)]:
    response = ct.step_response(loop, np.arange(0, 300, dt))
    for (level, column), ax in np.ndenumerate(axes):
        ax.plot(response.time, response.outputs[level, 2 * column], color=colour, linewidth=width)
        ax.set(ylabel=f"level {level + 1} (cm)")
for ax, tank in zip(axes[0], (1, 3), strict=True):
    ax.set_title(f"A step of 1 ml/s into tank {tank}")
plt.setp(axes[1], xlabel="time (s)")
axes[0, 0].legend(axes[0, 0].lines[-2:], ["two sensors, drawn plants", "four sensors, nominal"])
plots = {
    "tank_steps": ct.ControlPlot(np.empty(0), axes, figure),
    "tank_design": design.plot(),
    "tank_parameters": rs.parameter_plot(design, points=5 if args.small else None),
}
save(plots, args)
