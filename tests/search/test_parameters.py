"""Designs for the true worst case over constant parameters."""

import pickle

import control as ct
import numpy as np
import pytest
import uncertain_plants as plants
from uncertain_plants import grid_of, h2, true_worst

import robsparse as rs


def test_the_acc_benchmark():
    plant, K = plants.acc()
    design = rs.sparsify(plant, K, nnz=3, lambda1=0)
    truth = true_worst(plant, design.K, K, 61)
    assert truth <= 0.485
    assert truth <= design.r2_bound <= 0.495
    assert truth < true_worst(plant, rs.sparsify(plant.nominal, K, nnz=3, lambda1=0).K, K, 61)
    assert pickle.loads(pickle.dumps(design)).verify()


@pytest.mark.parametrize("uncertain", [(1,), (0, 2), (1, 2, 3)])
def test_no_worse_than_ignoring_the_uncertainty(uncertain):
    plant, K = plants.chain(uncertain, 0.5, masses=3)
    robust, plain = (
        rs.sparsify(p, K, nnz=5, lambda1=0, effort=0.3) for p in (plant, plant.nominal)
    )
    truth = true_worst(plant, robust.K, K, 5)
    assert truth <= true_worst(plant, plain.K, K, 5)
    assert truth <= robust.r2_bound <= 1.02 * robust.r2_attained


def test_the_bound_is_for_the_loop_that_a_user_builds():
    k, m = rs.ureal("k", 1, percent=20), rs.ureal("m", 1, percent=20)
    plant = rs.uss([[0, 1], [-k / m, -0.5 / m]], [[0], [1 / m]], np.eye(2), 0)
    K = ct.lqr(plant.nominal, np.eye(2), 1)[0]
    design, reference = rs.sparsify(plant, K, nnz=1), ct.feedback(plant.nominal, K)
    loops = [ct.feedback(plant.subs(**values), design.controller) for values in grid_of(plant, 7)]
    worst = max(h2(loop - reference) for loop in loops)
    assert worst <= design.h2_bound <= 1.02 * worst


def test_every_goal_takes_parameters():
    plant, K = plants.chain((1,), 0.3, masses=2)
    front = rs.tradeoff(plant, K, nnz=[2, 4, 8], lambda1=0, effort=0.2)
    assert front.costs[0] >= front.costs[1] >= front.costs[2]
    limit = 1.03 * front[1].r2_bound
    limited = rs.sparsify(plant, K, max_r2=limit, effort=0.2)
    assert limited.nnz <= 4
    assert true_worst(plant, limited.K, K, 9) <= limited.r2_bound <= limit
    assert rs.sparsify(plant, K, effort=0.2).nnz <= 4
    assert rs.sparsify(plant, K, lambda2=1e3, effort=0.2).nnz <= 2


def test_a_reference_that_is_not_robust():
    plant = rs.uss([[0, 1], [rs.ureal("a", 0, plusminus=2), -1]], [[0], [1]], np.eye(2), 0)
    assert rs.sparsify(plant, [[1, 1]], nnz=1).K[0, 0] > 2


def test_constant_links_in_a_study(three, tmp_path):
    net, _, K, _ = three
    options = {"nnz": 4, "effort": 0.1, "cache": tmp_path, "links": [(31, 32)]}
    loose, tight = (rs.link_study(net, K, 0.3, constant=c, **options) for c in (False, True))
    for link, design in tight.designs.items():
        assert design.r2_attained <= design.r2_bound <= loose.designs[link].r2_bound
