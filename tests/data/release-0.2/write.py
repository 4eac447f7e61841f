"""Writes the files in this folder. Run it only with release 0.2 (commit 0843724) on the path."""

import json
import pickle
import sys
from pathlib import Path

import control as ct
import numpy as np

import robsparse as rs

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "results"))
from release import interface  # noqa: E402

s, quick = ct.tf("s"), {"lambda1": 0, "effort": 0, "tol": 0.1}
k, m = rs.ureal("k", 2, percent=10), rs.ureal("m", 1, percent=10)
cart, K = rs.uss([[0, 1], [-k / m, -1]], [[0], [1 / m]], np.eye(2), 0), np.array([[1.0, 2]])
unc = rs.Uncertainty([0, 1], [1, 0], rho=0.1)
gaps = np.diff(np.eye(3), axis=0)
platoon = ct.ss(
    np.eye(6, k=3), np.eye(6, 3, -3), np.vstack([np.kron(np.eye(2), gaps), np.eye(6)]), 0
)
net = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], [4, 3], 2)
grid = rs.lqr_plant(
    rs.swing_model(net), [[1, -1, 0, 0], [-1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], 1
)

true = {
    "parameters": rs.sparsify(cart, K, nnz=1, **quick),
    "priced": rs.sparsify(cart.nominal, K, unc, price=[1, 2], max_price=2, max_control=2, **quick),
    "sampled": rs.certify(cart.sample(0.1), 0.8 * K, K, tol=0.2),
    "network": rs.certify(cart.nominal, 0.8 * K, K, delay=0.05, survive=True, tol=0.2),
    "dynamic": rs.certify(1 / (s + 1) ** 2, 1 + 0.4 / s, 1.2 + 0.5 / s),
    "platoon": rs.sparsify(platoon, np.kron([1, 2], gaps.T @ gaps), nnz=14, **quick),
    "angles": rs.sparsify(grid, [[1 + 1e-8, -1, 2, 1], [-1, 1, 1, 2]], nnz=6, **quick),
    "margin": rs.robstab(cart, tol=0.1),
    "worst H2": rs.wcgain(cart, norm="h2"),
    "worst gain": rs.wcgain(cart, unc=unc, tol=0.1),
    "delay": rs.delay_margin(cart.nominal, K, common=True),
}
tank = ct.ss([[0, 0, 0], [1 / 4e6, -1, 0], [0, 100, -100]], [[1], [0], [0]], [[0, 0, 1]], 0)
pendulum = ct.ss([[0, 1, 0], [9.81, -0.5, 1], [0, 0, -1e6]], [[0], [0], [1e6]], [[0, 0, 1]], 0)
pair = ct.ss([[-1, 1, 0], [1, -1, 0], [0, 0, 0]], [[1, 0], [0, 0], [0, 1]], [[1, -1, 0]], 0)
false = {
    "unstable tank": rs.certify(tank, -800, 800),
    "tank": rs.certify(tank, 400, 800),
    "tank's delay": rs.delay_margin(tank, 800),
    "pendulum": rs.certify(pendulum, 0.5, 1),
    "masked": rs.certify(pair, [[1, -1, 0], [1e6, -1e6, -1]], [[1, -1, 0], [1e6, -1e6, 0]]),
}
assert all(result.verify() for result in (*true.values(), *false.values()))
others = {
    "parameter": k,
    "expression": k / m,
    "matrix": cart.A,
    "system": cart,
    "sampled system": cart.sample(0.1),
    "failures": rs.link_failures(cart.nominal, K, K),
    "front": rs.tradeoff(cart.nominal, K, nnz=[1, 2], **quick),
    "worst": rs.worst_case(cart, 0.8 * K, K),
}
(HERE / "interface.json").write_text(json.dumps(interface(rs)) + "\n")
(HERE / "results.pickle").write_bytes(
    pickle.dumps({"true": true, "false": false, "others": others})
)
