import control as ct
import numpy as np
import pytest
from helpers import cost, random_problem, stop_at
from plants import springs

import robsparse as rs


def test_budgets_come_back_as_given(three):
    front = rs.tradeoff(*three[1:], nnz=[4, 12, 2, 4, 99], lambda1=0.5, effort=0.1)
    assert front.budgets == (4, 12, 2, 4, 99)
    assert [d.nnz for d in front] == [4, 12, 2, 4, 18]
    assert front.costs == tuple(map(cost, front))
    assert front[1:3].budgets == (12, 2)
    assert [line.split()[0] for line in repr(front).splitlines()[2:7]] == list(
        map(str, front.budgets)
    )


@pytest.mark.parametrize("seed", range(3))
def test_cost_never_rises_with_the_budget(seed):
    p = random_problem(seed, blocks=seed % 2)
    front = rs.tradeoff(p.sys, p.K_ref, p.unc, effort=0.1)
    assert front.budgets[0] == 6
    assert len(front) > 2
    assert (np.diff(front.budgets) < 0).all()
    assert (np.diff(front.costs) >= 0).all()
    for design in front:
        p.assert_bounds_hold(design.K, design, samples=4)


def test_fifty_masses_against_lqrsp():
    problem, losses = springs(50), {474: 0.763, 288: 2.340, 204: 3.939, 98: 7.798}
    K = problem.gain()
    assert problem.cost(K) == pytest.approx(230.709937)
    front = rs.tradeoff(problem.plant(), K, nnz=list(losses), lambda1=0)
    for design, (budget, loss) in zip(front, losses.items(), strict=True):
        assert design.nnz <= budget
        assert round(100 * (problem.cost(design.K) / problem.cost(K) - 1), 3) <= loss


def test_an_unreachable_budget_costs_none_of_the_others():
    sys = ct.ss(np.eye(2), np.eye(2), np.eye(2), 0)
    K = np.array([[3, 0.5], [0.5, 3]])
    with pytest.raises(rs.InfeasibleError, match="nnz=1") as caught:
        rs.tradeoff(sys, K, nnz=[1, 2, 3], effort=0.1)
    assert caught.value.nearest.budgets == (2, 3)
    assert rs.tradeoff(sys, K, effort=0.1).budgets == (4, 3, 2)


def test_interruption_keeps_the_finished_designs(three):
    def interrupt(step):
        if step.nnz < 6:
            raise KeyboardInterrupt

    with pytest.warns(rs.ConvergenceWarning):
        front = rs.tradeoff(*three[1:], nnz=[2, 8], callback=interrupt, effort=0.1)
    assert (front.budgets, front.converged) == ((8,), False)
    (only,) = rs.tradeoff(*three[1:], nnz=[2], callback=stop_at(2, StopIteration))
    assert only.certified
