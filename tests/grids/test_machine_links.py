"""With relative angles, an entry needs a link from every machine whose measurement is in it."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from pypower.case9 import case9
from pypower.case30 import case30

import robsparse as rs


def problem(case):
    sys = rs.swing_model(rs.power_network(case(), 0.1, 0.05), angles="relative")
    return sys, rs.lqr_plant(sys, 1, 1), ct.lqr(sys, np.eye(sys.nstates), np.eye(sys.ninputs))[0]


def needs(K):
    """For each (listener, talker), the entries that need that link. Machine 0 is the reference."""
    machines, found = len(K), {}
    for row, column in np.argwhere(K):
        talkers = {0, column + 1} if column < machines - 1 else {column - machines + 1}
        for talker in talkers - {row}:
            found.setdefault((row, talker), np.zeros(K.shape, bool))[row, column] = True
    return found


def test_no_link_means_no_relative_angle():
    sys, plant, K = problem(case9)
    design = rs.sparsify(plant, K, groups=rs.machine_groups(sys), nnz=0, effort=0)
    assert design.links == ("u_1 from omega_1", "u_2 from omega_2", "u_3 from omega_3")


@pytest.mark.parametrize("only", [None, "angles", "others"])
def test_a_front_counts_every_link(only):
    sys, plant, K = problem(case30)
    mask, budgets = np.ones(K.shape, bool), [0, 1, 2, 5, 11, 20]
    if only:  # some links then serve only together with another
        mask[:, 5:] = np.eye(6)
    if only == "others":
        mask[1:, :5] = 1 - np.eye(5)
    groups = rs.machine_groups(sys)
    front = rs.tradeoff(plant, K, groups=groups, mask=mask, nnz=budgets, lambda1=0, effort=0.1)
    for design, budget in zip(front, budgets, strict=True):
        assert design.nnz == len(needs(design.K)) <= budget
    assert front[-1].K[1:, :5][~np.eye(5, dtype=bool)].any()
    assert front[-1].r2 < 0.8 * front[0].r2


def test_the_best_pattern_among_all_of_its_size():
    sys, plant, K = problem(case9)
    links = list(needs(K).values())
    masks = [
        ~np.any([entries for k, entries in enumerate(links) if k not in (i, j)], axis=0)
        for i in range(6)
        for j in range(i)
    ]
    best = min(rs.sparsify(plant, K, mask=m, nnz=15, lambda1=0, effort=0).r2 for m in masks)
    design = rs.sparsify(plant, K, groups=rs.machine_groups(sys), nnz=2, lambda1=0)
    assert design.r2 == pytest.approx(best, rel=1e-3)


def test_prices_are_paid_for_both_links():
    sys, plant, K = problem(case9)
    groups = rs.machine_groups(sys)
    price = np.array([1, 2, 4, 0, 8, 3.0])  # by listener, then by talker
    by_pair = dict(zip(sorted(needs(K)), price, strict=True))
    for most in (0, 4, 7, 11):
        design = rs.sparsify(plant, K, groups=groups, price=price, max_price=most, effort=0.1)
        assert design.price == sum(by_pair[pair] for pair in needs(design.K)) <= most


def test_a_lost_link_takes_every_angle_that_needs_it():
    sys, plant, K = problem(case9)
    expected = [rs.certify(plant, K * ~entries, K).r2 for entries in needs(K).values()]
    groups = rs.machine_groups(sys)
    assert sorted(rs.link_failures(plant, K, K, groups=groups).r2) == pytest.approx(
        sorted(expected)
    )
    proof = rs.certify(plant, K, K, groups=groups, survive=True)
    assert proof.r2_bound == pytest.approx(max(expected), rel=1e-3)


def test_the_second_link_survives_copies_and_selections():
    groups = rs.machine_groups(problem(case9)[0])
    assert groups.tolist() == [[0, 1, -1, 0, 1], [2, 3, 2, -1, 3], [5, 4, 4, 5, -1]]
    second = [[-1, -1], [-1, 2], [4, -1]]
    for twin in (groups.copy(), copy.deepcopy(groups), pickle.loads(pickle.dumps(groups))):
        assert twin[:, [0, 1]].second.tolist() == second
    assert type(groups < 0) is np.ndarray
    assert groups.max() + 1 == 6


def test_the_plots_show_the_reference_machine():
    _, plant, K = problem(case9)
    mask = np.zeros(K.shape, bool)
    mask[1, [0, 3]] = mask[2, 0] = True
    design = rs.sparsify(plant, K, mask=mask, nnz=3, effort=0)
    marks = rs.sparsity_plot(design).lines[0, 0]
    assert [line.get_label() for line in marks] == ["local (1)", "remote (2)"]
    legend = rs.link_graph_plot(design).legend[0, 0]
    assert "one-way (3)" in [text.get_text() for text in legend.get_texts()]
