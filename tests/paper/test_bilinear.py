import control as ct
import cvxopt
import numpy as np
import picos
import pytest
from helpers import random_problem, stop_at

import robsparse as rs

pytestmark = pytest.mark.filterwarnings("ignore:.*(reached max_iter|saved no entry)")
OSCILLATOR = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)


@pytest.mark.parametrize("z_step", ["auto", "plain"])
def test_the_first_steps_on_three_generators(three, z_step):
    design = rs.bilinear_solve(*three[1:], max_iter=2, z_step=z_step)
    objectives = [step.objective for step in design.history]
    assert objectives == pytest.approx([2875.27, 17.510], rel=3e-5)
    assert ("tuned" if z_step == "auto" else "plain") in design.message


@pytest.mark.filterwarnings("ignore:the gain is not certified")
@pytest.mark.parametrize("seed", range(4))
def test_tuned_and_plain_steps_give_the_same_iterates(seed):
    p = random_problem(seed, blocks=seed % 3, n=4, load=0.2)
    options = [
        {},
        {"mask": [[1, 0, 1], [1, 1, 0]]},
        {"bounds": ([[0.05, -1, 0.2], [-1, -1, -np.inf]], [[1, 0.01, 0.2], [np.inf, 1, 1]])},
        {"lambda2": 0, "nu": 10, "weights": np.arange(6).reshape(2, 3)},
    ][seed]
    tuned, plain = (
        rs.bilinear_solve(p.sys, p.K_ref, p.unc, max_iter=4, tol=0, z_step=z_step, **options)
        for z_step in ("auto", "plain")
    )
    for ours, theirs in zip(tuned.history, plain.history, strict=True):
        assert np.linalg.norm(ours.K - theirs.K) <= 0.01 * np.linalg.norm(theirs.K)
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_objective_never_rises_while_the_weights_are_fixed(seed):
    p = random_problem(seed, load=0.2)
    design = rs.bilinear_solve(p.sys, p.K_ref, p.unc, reweight=2, max_iter=9, tol=0)
    objectives = np.array([step.objective for step in design.history[2:]])
    assert (np.diff(objectives) <= 1e-5 * objectives[1:]).all()
    assert design.history[-1].rank_residual < 1e-2
    assert design.h2_bound == rs.certify(p.sys, design.K, p.K_ref, p.unc).h2_bound
    p.assert_bounds_hold(design.K, design)


def test_a_feasible_gain_gives_a_feasible_point_of_rank_2n():
    p = random_problem(2, blocks=2)
    K, n = 0.97 * p.K_ref, len(p.A)
    c, stated = rs.certify(p.sys, K, p.K_ref, p.unc), rs.rank_reformulate(p.sys, p.K_ref, p.unc)
    T = np.kron([[0, 1], [-1, 1]], np.eye(n))  # from [x - x_ref; x] to [x; x_ref]
    X1, X2 = (T @ witness.X @ T.T for witness in (c.h2_witness, c.hinf_witness))
    KC, tail = K @ np.kron([1, 0], p.Cy), np.vstack([X2, np.eye(2 * n)])
    values = {"K": K, "X1": X1, "X2": X2, "Y1": X1 @ KC.T, "Y2": X2 @ KC.T, "W": KC @ X1 @ KC.T}
    values |= {"Z": tail @ np.linalg.solve(X1, tail.T), "eps_S": c.h2_bound**2}
    values |= {"eps_y": c.hinf_bound, "eps1": c.h2_witness.multipliers}
    for name, value in (values | {"eps2": c.hinf_witness.multipliers}).items():
        stated.variables[name].value = (value + value.T) / 2 if name[0] in "XWZ" else value

    M2 = stated.M2.np2d
    root = np.sqrt(M2.diagonal())
    assert M2.shape == (6 * n + 2,) * 2
    assert np.linalg.matrix_rank(M2 / np.outer(root, root), 1e-9) == stated.rank == 2 * n
    for constraint in stated.problem.constraints.values():
        slack = np.atleast_2d(np.array(constraint.slack))
        assert np.linalg.eigvalsh(slack)[0] > -1e-6 * max(abs(slack).max(), 1)


def test_added_constraints_hold_and_the_problem_is_left_as_it_was():
    stated = rs.rank_reformulate(OSCILLATOR, [1, 1])
    assert "tuned" in rs.bilinear_solve(stated).message
    stated.problem.add_constraint(stated.K[0, 0] == 2 * stated.K[0, 1])
    stated.problem.add_constraint(abs(stated.K - picos.Constant(np.ones((1, 2)))) <= 0.6)
    before = str(stated.problem)
    design = rs.bilinear_solve(stated)
    assert design.K[0, 0] == pytest.approx(2 * design.K[0, 1], rel=1e-4)
    assert np.linalg.norm(design.K - 1) <= 0.6 + 1e-5
    assert "falling back" in design.message
    assert str(stated.problem) == before
    assert not stated.K.valued
    with pytest.raises(ValueError, match=r"mask.*rank_reformulate"):
        rs.bilinear_solve(stated, mask=[1, 0])


def test_mask_and_bounds_hold_exactly():
    design = rs.bilinear_solve(OSCILLATOR, [1, 1], mask=[0, 1], bounds=([-1, 0.4], 0.5))
    assert design.K[0, 0] == 0
    assert 0.4 <= design.K[0, 1] <= 0.5


@pytest.mark.parametrize("options", [{"lambda2": 1e3}, {"mask": [0, 0]}])
def test_a_zero_gain_meets_the_stop_rule(options):
    design = rs.bilinear_solve(OSCILLATOR, [1, 1], **options)
    assert (design.nnz, design.converged, design.certified) == (0, True, True)


@pytest.mark.parametrize("limit", ["none", "bounds", "constraint"])
def test_a_gain_that_saves_nothing_gives_way_to_an_allowed_reference(limit):
    stated = rs.rank_reformulate(OSCILLATOR, [1, 1], bounds=(0.1, 0.9 if limit == "bounds" else 2))
    if limit == "constraint":
        stated.problem.add_constraint(stated.K[0, 0] <= 0.9)
    with pytest.warns(UserWarning, match="saved no entry") as caught:
        design = rs.bilinear_solve(stated, rescale=False, tol=0.1)
    assert caught[0].filename == __file__
    assert "saved no entry" in str(design)
    if limit == "none":
        assert (design.K.tolist(), design.r2_bound) == ([[1, 1]], 0)
    else:
        assert design.K[0, 0] <= 0.9 + 1e-6


def test_interruptions_keep_the_last_iterate(three, monkeypatch):
    whole = rs.bilinear_solve(*three[1:], max_iter=2)
    with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
        interrupted = rs.bilinear_solve(*three[1:], callback=stop_at(2, KeyboardInterrupt))
    stopped = rs.bilinear_solve(*three[1:], callback=stop_at(2, StopIteration))

    def break_solver(step):
        if step.step == 2:
            monkeypatch.setattr(cvxopt.solvers, "conelp", lambda *_, **__: 1 / 0)

    with pytest.warns(rs.ConvergenceWarning, match="ZeroDivisionError"):
        failed = rs.bilinear_solve(*three[1:], callback=break_solver)
    for design in (interrupted, stopped, failed):
        assert not design.converged
        assert np.array_equal(design.K, whole.K)
    with pytest.raises(rs.SolverError):
        rs.bilinear_solve(*three[1:])


def test_warnings_point_at_the_caller():
    with pytest.warns(rs.ConvergenceWarning, match="max_iter") as caught:
        rs.bilinear_solve(OSCILLATOR, [1, 1], max_iter=1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="not certified"):
        design = rs.bilinear_solve(ct.ss(1, 1, 1, 0), 2, nu=0.1, lambda2=10, reweight=0)
    assert not design.certified
    assert design.h2_bound == np.inf


@pytest.mark.parametrize("z_step", ["auto", "plain"])
def test_tiny_gains_warn(z_step):
    sys = ct.ss(OSCILLATOR.A, [[0, 0], [1, 1e7]], np.eye(2), 0)
    with pytest.warns(UserWarning, match="threshold"):
        assert rs.bilinear_solve(sys, [1e-7, 1e-7], z_step=z_step).nnz == 0


def test_a_large_objective_is_not_taken_for_infeasibility(three):
    design = rs.bilinear_solve(*three[1:], nu=1e5, max_iter=1)
    assert design.history[0].objective == pytest.approx(2.87e6, rel=0.01)


def test_infeasible_constraints():
    with pytest.raises(rs.InfeasibleError, match="reduce the uncertainty"):
        rs.bilinear_solve(
            ct.ss(-np.eye(2), [[1], [0]], [[1, 1]], 0), 1, rs.Uncertainty([0, 1], [0, 2])
        )


@pytest.mark.parametrize("function", [rs.bilinear_solve, rs.rank_reformulate])
def test_a_large_plant_is_refused(function):
    with pytest.raises(ValueError, match=r"GB of memory.*sparsify"):
        function(ct.ss(-np.eye(100), np.eye(100), np.eye(100), 0), np.eye(100))


def test_progress_shows_the_figures(capsys):
    rs.bilinear_solve(OSCILLATOR, [1, 1])
    assert capsys.readouterr() == ("", "")
    rs.bilinear_solve(OSCILLATOR, [1, 1], progress=True)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("step", "objective", "rank residual", "nnz"))


def test_truncate():
    K = np.array([[1e-6, -2e-5], [5e-5, 1.0]])
    assert rs.truncate(K).tolist() == [[0, 0], [5e-5, 1]]
    assert rs.truncate(K, nnz=3).tolist() == [[0, -2e-5], [5e-5, 1]]
    assert rs.truncate([3, 1, 3], nnz=1).tolist() == [3, 0, 0]
    assert K[0, 0] == 1e-6
    static = rs.truncate(ct.ss([], [], [], K, inputs=["a", "b"], outputs=["c", "d"]), 0.5)
    assert (static.D.sum(), static.input_labels, static.output_labels) == (
        1,
        ["a", "b"],
        ["c", "d"],
    )
