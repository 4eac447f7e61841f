from itertools import combinations

import control as ct
import numpy as np
import pytest
from helpers import cost, grid, random_problem, stop_at
from plants import BIOCHEMICAL_BLOCKS, biochemical, springs
from scipy.optimize import minimize

import robsparse as rs


@pytest.mark.parametrize(
    ("on", "nnz", "target"), [(None, 9, 0.0356), ("speed", 15, 0.135), ("angle", 15, 0.056)]
)
def test_ieee39_targets(on, nnz, target):
    net, sys, K = grid(10)
    design = rs.sparsify(
        sys, K, on and rs.link_uncertainty(net, 31, 32, 0.3, on=on), nnz=nnz, lambda1=0.5
    )
    assert design.nnz == np.count_nonzero(design.K) <= nnz
    assert design.density == design.nnz / 200
    assert design.converged
    assert cost(design) < target


@pytest.mark.parametrize("seed", range(6))
def test_designs_carry_their_own_true_certificate(seed):
    p = random_problem(seed, blocks=seed % 3)
    design = rs.sparsify(p.sys, p.K_ref, p.unc, nnz=4, effort=0.2)
    p.assert_bounds_hold(design.K, design)
    np.testing.assert_equal(
        design.certificate.to_dict(), rs.certify(p.sys, design.K, p.K_ref, p.unc).to_dict()
    )


@pytest.mark.parametrize("blocks", [0, 1])
def test_the_gain_is_a_local_minimum_of_the_certified_cost(blocks):
    p = random_problem(3, blocks)
    design = rs.sparsify(p.sys, p.K_ref, p.unc, nnz=3, lambda1=0.5, effort=0)

    def certified(entries):
        K = design.K.copy()
        K[K != 0] *= entries
        return cost(rs.certify(p.sys, K, p.K_ref, p.unc))

    best = minimize(certified, np.ones(3), method="Nelder-Mead", options={"maxfev": 60}).fun
    assert cost(design) <= 1.002 * best


@pytest.mark.parametrize("seed", range(4))
def test_the_pattern_is_the_best_of_all(seed):
    p = random_problem(seed, blocks=0)
    costs = []
    for chosen in combinations(range(6), 3):
        mask = np.isin(np.arange(6), chosen).reshape(2, 3)
        try:
            costs.append(rs.sparsify(p.sys, p.K_ref, nnz=3, mask=mask, lambda1=0, effort=0).r2)
        except rs.InfeasibleError:
            continue
    assert rs.sparsify(p.sys, p.K_ref, nnz=3, lambda1=0).r2 <= 1.001 * min(costs)


@pytest.mark.parametrize(
    "limits", [{"max_r2": 0.17}, {"max_rinf": 0.06}, {"max_r2": 0.165, "max_rinf": 0.045}]
)
def test_limits(three, limits):
    design = rs.sparsify(*three[1:], effort=0.3, **limits)

    def within(d):
        return d.r2_bound <= limits.get("max_r2", 9) and d.rinf_bound <= limits.get("max_rinf", 9)

    assert within(design)
    assert not within(rs.sparsify(*three[1:], nnz=design.nnz - 1, effort=0.3))


def test_no_goal_stays_within_a_tenth_of_a_dense_gain(three):
    design, dense = rs.sparsify(*three[1:]), rs.sparsify(*three[1:], nnz=18, lambda1=0)
    assert design.r2_bound <= dense.r2_bound + 0.1001
    assert 0 < design.nnz < 6


@pytest.mark.parametrize("price", [1e-4, 3e-3, 1e-1])
def test_price(three, price):
    _, sys, K, _ = three
    design = rs.sparsify(sys, K, lambda1=0, lambda2=price)
    front = rs.tradeoff(sys, K, nnz=range(1, 19), lambda1=0, effort=0.2)
    best = min(d.h2_bound**2 + price * d.nnz for d in front)
    assert design.h2_bound**2 + price * design.nnz <= 1.02 * best


def test_default_weight_is_relative(three):
    relative = rs.sparsify(*three[1:], nnz=4, effort=0)
    h2, hinf = relative.h2_bound / relative.r2_bound, relative.hinf_bound / relative.rinf_bound
    absolute = rs.sparsify(*three[1:], nnz=4, effort=0, lambda1=0.5 * h2**2 / hinf)
    np.testing.assert_allclose(relative.K, absolute.K, rtol=1e-3)


def test_mask_and_bounds(three):
    local = np.hstack([np.eye(3)] * 2)
    design = rs.sparsify(*three[1:], nnz=5, mask=local, bounds=(0, 0.25), effort=0.2)
    assert not design.K[local == 0].any()
    assert design.K.min() == 0
    assert design.K.max() == 0.25
    low = np.where(np.arange(18).reshape(3, 6) == 5, 0.01, -np.inf)
    assert rs.sparsify(*three[1:], nnz=2, bounds=(low, None), effort=0.2).K[0, 5] >= 0.01
    with pytest.raises(rs.InfeasibleError, match="bounds keeps 18"):
        rs.sparsify(*three[1:], nnz=2, bounds=(0.01, 1))


@pytest.mark.parametrize(("groups", "axis"), [("sensors", 0), ("actuators", 1)])
def test_whole_columns_and_rows(three, groups, axis):
    design = rs.sparsify(*three[1:], nnz=2, groups=groups, effort=0.2)
    assert design.nnz == design.K.any(axis=axis).sum() == 2
    assert groups in repr(design)


def test_entries_free_of_charge(three):
    local = np.hstack([np.eye(3, dtype=bool)] * 2)
    labels = np.where(local, -1, 10 * np.arange(18).reshape(3, 6))
    for budget in (0, 2):
        design = rs.sparsify(*three[1:], nnz=budget, groups=labels, effort=0.2)
        assert design.K[local].all()
        assert design.nnz == np.count_nonzero(design.K[~local]) == budget


@pytest.mark.parametrize(
    ("nnz", "groups", "loss"),
    [(30, None, 3.20), (24, None, 5.165), (10, BIOCHEMICAL_BLOCKS, 4.126)],
)
def test_biochemical_losses(nnz, groups, loss):
    problem = biochemical()
    K = problem.gain()
    design = rs.sparsify(problem.plant(), K, nnz=nnz, groups=groups, lambda1=0)
    assert problem.cost(K) == pytest.approx(653.748567)
    assert design.r2**2 == pytest.approx(problem.cost(design.K) / problem.cost(K) - 1, rel=1e-7)
    assert round(100 * design.r2**2, 3) <= loss


@pytest.mark.parametrize("groups", [None, "sensors"])
def test_a_gain_too_large_for_one_block_of_the_model(groups):
    problem = springs(20)
    K = problem.gain()
    design = rs.sparsify(
        problem.plant(), K, nnz=38 if groups is None else 20, groups=groups, lambda1=0
    )
    speeds = K * (np.arange(40) >= 20)
    assert problem.cost(design.K) < problem.cost(speeds if groups else rs.truncate(K, nnz=38))


def test_a_reference_that_is_not_robustly_stable():
    unc = rs.Uncertainty(1, 1, rho=3)
    assert not rs.certify(ct.ss(1, 1, 1, 0), 2, 2, unc).certified
    assert rs.sparsify(ct.ss(1, 1, 1, 0), 2, unc, nnz=1).K.item() > 4


def test_smallest_cases():
    stable = ct.ss(-1, 1, 1, 0)
    assert rs.sparsify(stable, 1, nnz=0).rinf == pytest.approx(1)
    assert rs.sparsify(stable, 1, rs.Uncertainty(1, 1, rho=0.5), nnz=0).margin == pytest.approx(
        2, 1e-5
    )
    assert rs.sparsify(stable, 1, max_r2=5).nnz == 0
    assert rs.sparsify(stable, 0).nnz == 0
    for goal in ({"nnz": 1}, {"nnz": 99}, {"max_r2": 0}, {"lambda2": 0}, {}):
        design = rs.sparsify(stable, 1, rs.Uncertainty(1, 1, rho=0), **goal)
        assert (design.K.item(), design.r2_bound, design.rinf_bound) == (1, 0, 0)


def test_goals_that_cannot_be_met(three):
    with pytest.raises(rs.InfeasibleError, match=r"nearest has 1.*None exists") as caught:
        rs.sparsify(ct.ss(1, 1, 1, 0), 2, nnz=0)
    assert caught.value.nearest.certified
    with pytest.raises(rs.InfeasibleError, match=r"max_r2=0.01.*nearest.*Raise the limit"):
        rs.sparsify(*three[1:], max_r2=0.01)
    with pytest.raises(rs.InfeasibleError, match="none of them moves its pole at"):
        rs.sparsify(*three[1:], mask=np.tile([0, 0, 0, 1, 1, 1], (3, 1)))
    with pytest.raises(rs.InfeasibleError, match="reduce rho"):
        rs.sparsify(ct.ss(1, 1, 1, 0), 2, rs.Uncertainty(1, EB=1, rho=1.5))


def test_interruptions_keep_a_certified_gain(three):
    with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
        interrupted = rs.sparsify(*three[1:], nnz=2, callback=stop_at(3, KeyboardInterrupt))
    stopped = rs.sparsify(*three[1:], nnz=2, callback=stop_at(3, StopIteration))
    for design in (interrupted, stopped):
        assert design.certified
        assert not design.converged
        assert np.array_equal(design.K, design.history[2].K)
