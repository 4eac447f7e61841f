"""Brackets and designs for real parameters, beside known answers and the naive alternatives."""

import control as ct
import numpy as np
import uncertain_plants as plants
from measure import timed

import robsparse as rs

k = rs.ureal("k", 1, plusminus=0.3)
for name, sys, known in (
    ("two carts", plants.two_carts(), 2.886359),
    ("de Gaston and Safonov", plants.de_gaston(), 3.417396),
    ("oscillator, damping", plants.oscillator(rs.ureal("c", 1, plusminus=1), 1), 1),
    ("oscillator, spring", plants.oscillator(0.1, k), 10 / 3),
    ("aircraft", plants.aircraft(), 5.428118),
):
    found, seconds = timed(rs.robstab, sys)
    print(f"{name}: margin {found.lower:.4f} to {found.upper:.4f} ({known:.4f}), {seconds:.1f} s")
for norm, known in (("hinf", 1.047504), ("h2", 11.028815)):
    found, seconds = timed(rs.wcgain, plants.two_carts(), norm=norm)
    print(f"two carts: {norm} {found.lower:.4f} to {found.upper:.4f} ({known}), {seconds:.1f} s")

Q = np.diag([1.0, 0, 1, 0])
for sys, lqr in ((plants.pendulum(), ct.lqr), (plants.pendulum().sample(0.02), ct.dlqr)):
    plant, K = rs.lqr_plant(sys, Q, 1), lqr(sys.nominal, Q, 1)[0]
    proof, seconds = timed(rs.certify, plant, K, K)
    ratios = proof.r2_bound / proof.r2_attained, proof.rinf_bound / proof.rinf_attained
    print(f"pendulum, dt={sys.dt}: bounds over attained {np.round(ratios, 3)}, {seconds:.1f} s")

for name, (plant, K), nnz in (
    ("ACC", plants.acc(), 3),
    ("three springs", plants.chain([2, 5, 8], 0.5), 20),
    ("eleven springs", plants.chain(range(11), 0.3), 20),
):
    options, points = {"nnz": nnz, "lambda1": 0}, 2 if len(plant.parameters) > 3 else 7
    design, seconds = timed(rs.sparsify, plant, K, **options)
    lemmas, unit = timed(rs.sparsify, plant.nominal, K, plants.as_blocks(plant), **options)
    naive = rs.sparsify(plant.nominal, K, **options)
    true = [plants.true_worst(plant, each.K, K, points) for each in (design, lemmas, naive)]
    print(
        f"{name}: true worst {true[0]:.4f}, bound {design.r2_bound:.4f}, in {seconds / unit:.1f} "
        f"times the lemmas' {unit:.1f} s; by the lemmas {true[1]:.4f}, bound "
        f"{lemmas.r2_bound:.4f}; ignoring the uncertainty {true[2]:.4f}"
    )
