"""Writes the files in this folder. Run it only with release 0.1 (commit 81c73e0) on the path."""

import json
import pickle
import sys
from pathlib import Path

import control as ct
import numpy as np

import robsparse as rs

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "results"))
from release import interface, values  # noqa: E402

A, B = np.array([[0.0, 1], [-2, -1]]), np.array([[0.0], [1]])
plain, K = ct.ss(A, B, np.eye(2), 0, states=["p", "v"], inputs="f"), np.array([[1.0, 2]])
unc = rs.Uncertainty(B, [1, 0], 1, 0.1, name="spring")
net = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], [4, 3], 2)
K_net = ct.lqr(rs.swing_model(net), np.eye(4), 10 * np.eye(2))[0]
quick = {"lambda1": 0, "effort": 0}

stored = {
    "design": rs.sparsify(plain, K, unc, nnz=1, effort=0),
    "weighted": rs.sparsify(rs.lqr_plant(plain, 1, 1), -K, [unc], nnz=1, sign=1, **quick),
    "state feedback": rs.sparsify(plain[0, :], K, nnz=1, groups="sensors", **quick),
    "bilinear": rs.bilinear_solve(plain, K, unc, tol=0.2),
    "front": rs.tradeoff(plain, K, unc, nnz=[1, 2], **quick),
    "certificate": rs.certify(plain, 0.9 * K, K, unc),
    "refusal": rs.certify(plain, -9 * K, K),
    "worst": rs.worst_case(plain, 0.9 * K, K, unc),
    "worst of several": rs.worst_case(plain, 0.9 * K, K, [unc, unc]),
    "lemma": rs.h2_lmi_uncertain(plain, rs.Uncertainty(B, [1, 0], rho=0.1)),
    "links": rs.link_study(net, K_net, 0.3, nnz=4, **quick),
    "radii": rs.radius_study(net, K_net, [(1, 2)], [0.1], nnz=4, **quick),
    "uncertainty": unc,
    "network": net,
    "solver error": rs.SolverError("no answer"),
    "warning": rs.ConvergenceWarning("cut short"),
}
try:
    rs.sparsify(plain, K, unc, max_r2=1e-6, **quick)
except rs.InfeasibleError as error:
    stored["infeasible"] = error
assert stored["infeasible"].nearest is not None

listing = interface(rs)
(HERE / "interface.json").write_text(json.dumps(listing, indent=0) + "\n")
(HERE / "values.json").write_text(json.dumps(values(stored, listing)) + "\n")
# The release could store these designs, but not print the one or draw the other.
stored["repeated names"] = rs.sparsify(ct.ss(plain, outputs=["y", "y"]), K, nnz=2, **quick)
stored["dotted names"] = rs.sparsify(ct.ss(A, B, [1, 0], 0, states=["c.p", "c.v"]), K, **quick)
(HERE / "results.pickle").write_bytes(pickle.dumps(stored))
