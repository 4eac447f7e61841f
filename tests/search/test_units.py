import numpy as np
import pytest
from helpers import random_problem

import robsparse as rs

UNITS = [
    {"rate": 1e-6},
    {"rate": 1e8},
    {"x": [1e-4, 1e4, 3.0, 1e-2]},
    {"u": 1e-7},
    {"rate": 3e5, "x": [1e4, 1e-4, 1e-4, 1e4], "u": 1e-6},
]


def figures(result):
    return result.r2_bound, result.rinf_bound, result.r2, result.rinf, result.margin


@pytest.mark.parametrize("blocks", [0, 1, 2])
def test_sparsify(blocks):
    p = random_problem(10 + blocks, blocks)
    base = rs.sparsify(p.sys, p.K_ref, p.unc, nnz=3, effort=0.1)
    for units in UNITS:
        q = p.in_units(**units)
        design = rs.sparsify(q.sys, q.K_ref, q.unc, nnz=3, effort=0.1)
        assert figures(design)[:2] == pytest.approx(figures(base)[:2], rel=0.01)
        assert np.array_equal(design.K != 0, base.K != 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("units", UNITS)
def test_certify_and_the_lemmas(seed, units):
    def results(p, rate):
        loop = p.loop(p.K_ref)
        unc = [rs.Uncertainty(b.D, p.reads(b, p.K_ref), rho=b.rho) for b in p.unc]
        h2, hinf = rs.h2_lmi_uncertain(loop, unc), rs.hinf_lmi_uncertain(loop, unc)
        c = rs.certify(p.sys, 0.95 * p.K_ref, p.K_ref, p.unc)
        return *figures(c), h2.bound / rate**0.5, hinf.bound

    p = random_problem(seed, seed % 3)
    rate = units.get("rate", 1)
    assert results(p.in_units(**units), rate) == pytest.approx(results(p, 1), rel=1e-3)
