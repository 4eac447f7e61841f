"""The tuning of Lemma 3's multipliers, where a plain descent sticks on the feasible set's edge."""

import control as ct
import numpy as np

import robsparse as rs


def test_a_block_that_the_compared_output_hardly_sees():
    A = [[-6538.4, -40.38, 0, 0], [409.6, 0, 0, 0], [0, 0.9164, -28.28, -20], [0, 0, 20, 0]]
    sys, e = ct.ss(A, [[3846.15, 0], [0, -288], [0, 0], [0, 0]], [[0, 0, 0, 1]], 0), np.eye(4)
    K_ref = ct.lqr(sys, e, np.eye(2))[0]
    unc = [rs.Uncertainty(e[0], e[0], rho=1300), rs.Uncertainty(e[1], e[0], rho=40)]
    K = [[34.2029553, 0, 0, 0], [23.3212044, -1.20975367, 0, 0.0261653442]]
    certificate = rs.certify(sys, K, K_ref, unc)
    assert certificate.hinf_bound < 3.92e-4  # a stuck descent ends near 4.8e-4
    assert certificate.verify()
