"""Links that are late, lost or priced, and the effort that a gain asks for."""

import pickle
from dataclasses import replace
from itertools import combinations

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from helpers import grid, lqr_problem, stable_matrix
from plants import LQR, springs
from uncertain_plants import closed, grid_of, h2, late_loop

import robsparse as rs


def hinf(sys):
    return ct.linfnorm(sys, 1e-9)[0]


@pytest.fixture(scope="module")
def new_england():
    return grid(10)[1:]


def effort(sys, K):
    X = la.solve_continuous_lyapunov(sys.A - sys.B @ K, -sys.B @ sys.B.T)
    return np.trace(K @ X @ K.T) ** 0.5


def test_effort_is_shown_and_limited(new_england):
    sys, K = new_england
    design = rs.sparsify(sys, K, nnz=15, lambda1=0, max_control=1.05)
    assert design.control_ratio == pytest.approx(effort(sys, design.K) / effort(sys, K))
    assert design.control_ratio <= 1.05
    assert design.r2 <= 0.026
    assert "control_ratio: 1.05" in repr(design)


def test_a_high_effort_names_the_option(three):
    net, sys, K, _ = three
    unc = rs.link_uncertainty(net, 31, 32, 0.3, on="speed")
    free, held = (rs.sparsify(sys, K, unc, nnz=6, effort=0.1, max_control=x) for x in (None, 4))
    assert held.control_ratio <= 4 < 5 < free.control_ratio
    assert ["max_control" in repr(design) for design in (free, held)] == [True, False]


@pytest.mark.parametrize("k", [1e-3, 2, 1e4])
def test_the_delay_margin_of_an_integrator(k):
    margin = rs.delay_margin(ct.ss(0, 1, 1, 0), k)
    assert (
        np.pi / 2 / k / 1.02 <= margin.lower <= np.pi / 2 / k <= margin.upper <= 1.02 * margin.lower
    )
    assert margin.frequency == pytest.approx(k)
    assert pickle.loads(pickle.dumps(margin)).verify()
    assert not replace(margin, lower=margin.upper).verify()


def test_other_delay_margins():
    assert rs.delay_margin(ct.ss(-2, 1, 1, 0), 1).lower == np.inf
    assert rs.delay_margin(ct.ss(-1, 1, 1, 2), 1).upper == 0
    P, C = ct.tf(4, [1, 1, 0]), ct.tf([1, 1], [0.1, 1])
    _, phase, _, omega = ct.margin(P * C)
    assert rs.delay_margin(P, C).upper == pytest.approx(np.radians(phase) / omega, rel=1e-4)
    uncertain = rs.delay_margin(rs.uss(0, rs.ureal("b", 1, percent=20), 1, 0), 2)
    assert uncertain.lower <= np.pi / 4.8 <= uncertain.upper <= 1.02 * uncertain.lower
    assert uncertain.parameters["b"] == pytest.approx(1.2)


@pytest.mark.parametrize("k", [0.03, 0.2, 0.7, 1.2])
def test_a_sampled_delay_margin_is_whole(k):
    margin = rs.delay_margin(ct.ss(1, 1, 1, 0, 0.1), k)
    first = next(
        n for n in range(1, 99) if abs(np.roots(np.polyadd([1, -1] + [0] * n, k))).max() >= 1
    )
    assert (margin.lower, margin.upper, margin.converged) == (first - 1, first, True)


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_delay_margins_against_pade_filters(seed, common):
    rng = np.random.default_rng(seed)
    p = lqr_problem(stable_matrix(rng, 3, -0.2), rng.standard_normal((3, 2)))
    margin = rs.delay_margin(p.sys, p.K_ref, common=common)
    assert margin.upper <= (1.02 if common else 1.2) * margin.lower
    delays = np.reshape([margin.parameters.get("delay") or 0.0] * 6, (2, 3))
    for i, j in np.ndindex(2, 3) if not common else ():
        delays[i, j] = margin.parameters[f"u[{2 + i}] from y[{5 + j}]"]
    assert late_loop(p.sys, p.K_ref, 1.005 * delays).poles().real.max() > 0
    for _ in range(10):
        shares = np.ones((2, 3)) * np.minimum(1.5 * rng.random(() if common else (2, 3)), 1)
        assert late_loop(p.sys, p.K_ref, margin.lower * shares).poles().real.max() < 0


def assert_holds_when_late(design, plants, reference, longest, looseness):
    rng, found = np.random.default_rng(0), []
    for plant in plants:
        for k in range(8):
            shares = np.minimum(2 * rng.random(design.K.shape), 1) if k else np.ones(design.K.shape)
            error = late_loop(plant, design.K, longest * shares) - reference
            found.append((h2(error), hinf(error)))
    for worst, bound in zip(
        np.max(found, axis=0), (design.h2_bound, design.hinf_bound), strict=True
    ):
        assert worst <= bound <= looseness * worst
    assert pickle.loads(pickle.dumps(design)).verify()


def test_a_design_for_delays_that_the_reference_cannot_bear():
    chain = springs(2)
    chain = LQR(chain.A, chain.Bd, chain.B, chain.Q, 0.01 * np.eye(2))
    plant, K = chain.plant(), chain.gain()
    assert late_loop(plant, K, np.full(K.shape, 0.2)).poles().real.max() > 0
    assert "delays" in rs.certify(plant, K, K, delay=0.2).reason
    design = rs.sparsify(plant, K, nnz=4, delay=0.2, effort=0.2)
    assert_holds_when_late(design, [plant], closed(plant, K), 0.2, 1.5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_delays_beside_a_parameter(dt):
    A, B = rs.umat([[0, 1], [-rs.ureal("k", 1, percent=20), -0.5]]), np.array([[0], [1]])
    sys = rs.uss(np.eye(2) + dt * A, dt * B, np.eye(2), 0, dt) if dt else rs.uss(A, B, np.eye(2), 0)
    plant, K = rs.lqr_plant(sys, np.eye(2), 1), ct.lqr(sys.nominal, np.eye(2), 1)[0]
    longest = np.array([[0, 3 if dt else 0.3]])
    design = rs.sparsify(plant, K, nnz=2, delay=longest, effort=0.2)
    plants = [plant.subs(**values) for values in grid_of(plant, 3)]
    assert_holds_when_late(design, plants, closed(plant.nominal, K), longest, 1.2)


def test_delays_beside_a_block_that_may_vary(three):
    _, sys, K, unc = three
    sparse = K * np.tile(np.eye(3), 2)
    proof, prompt = (rs.certify(sys, sparse, K, unc, delay=tau, effort=0.2) for tau in (0.3, 0))
    assert prompt.r2_attained <= proof.r2_attained <= proof.r2_bound <= 2 * prompt.r2_bound
    assert proof.verify()


def deviations(sys, K, K_ref):
    reference = ct.feedback(sys, K_ref)
    gains = [np.where(np.arange(K.size).reshape(K.shape) == k, 0, K) for k in np.flatnonzero(K)]
    return [h2(ct.feedback(sys, gain) - reference) / h2(reference) for gain in gains]


def test_surviving_a_lost_link(new_england):
    sys, K = new_england
    design = rs.sparsify(sys, K, nnz=9, lambda1=0, survive=True, effort=0.3)
    losses = deviations(sys, design.K, K)
    assert max(losses) * (1 - 1e-9) <= design.r2_attained <= design.r2_bound <= 0.05
    failures = rs.link_failures(sys, design.K, K)
    np.testing.assert_allclose(failures.r2, sorted(losses, reverse=True), rtol=1e-6)
    assert sorted(failures.links) == sorted(design.links)
    proof = pickle.loads(pickle.dumps(design)).certificate
    assert proof.verify()
    assert not replace(proof, h2_bound=proof._cases[0].h2_bound).verify()
    assert not replace(proof, _cases=proof._cases[:-1]).verify()


@pytest.mark.parametrize("constant", [False, True])
def test_loss_beside_uncertainty(three, constant):
    net, sys, K, _ = three
    unc = rs.link_uncertainty(net, 31, 32, 0.3, constant=constant)
    local = np.tile(np.eye(3, dtype=bool), 2)
    design = rs.sparsify(sys, K, unc, nnz=5, mask=local, survive=True, effort=0)
    failures = rs.link_failures(sys, design.K, K, unc)
    assert failures.stable.all()
    assert design.r2_bound == pytest.approx(max(*failures.r2, failures.intact[0]), rel=0.02)
    for end in (-unc.rho, unc.rho):
        moved = ct.ss(sys.A + end * unc.D @ unc.EA, sys.B, sys.C, 0)
        for k in np.flatnonzero(design.K):
            gain = np.where(np.arange(18).reshape(3, 6) == k, 0, design.K)
            assert h2(ct.feedback(moved, gain) - ct.feedback(sys, K)) <= design.h2_bound
    assert design.verify()


def test_a_group_is_lost_whole(three):
    _, sys, K, _ = three
    failures = rs.link_failures(sys, K, K, groups="sensors")
    reference = ct.feedback(sys, K)
    losses = [h2(ct.feedback(sys, K * (1 - row)) - reference) / h2(reference) for row in np.eye(6)]
    np.testing.assert_allclose(failures.r2, sorted(losses, reverse=True), rtol=1e-6)
    assert rs.certify(sys, K, K, survive=True, groups="sensors").r2_bound == pytest.approx(
        max(losses)
    )


@pytest.mark.parametrize("seed", range(4))
def test_prices_match_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    p = lqr_problem(stable_matrix(rng, 3), rng.standard_normal((3, 2)))
    price = rng.integers(0, 5, (2, 3)).astype(float)
    budgets = [0.3 * price.sum(), 0.6 * price.sum()]
    front = rs.tradeoff(p.sys, p.K_ref, price=price, max_price=budgets, lambda1=0)
    for budget, traced in zip(budgets, front, strict=True):
        chosen = (c for size in range(7) for c in combinations(range(6), size))
        masks = [np.isin(range(6), c).reshape(2, 3) for c in chosen]
        full = [m for m in masks if 0 <= budget - price[m].sum() < price[~m].min(initial=np.inf)]
        best = min(rs.sparsify(p.sys, p.K_ref, mask=m, nnz=6, lambda1=0).r2 for m in full)
        for design in (
            traced,
            rs.sparsify(p.sys, p.K_ref, price=price, max_price=budget, lambda1=0),
        ):
            assert design.price == price[design.K != 0].sum() <= budget
            assert design.r2 <= 1.001 * best


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"survive": True}, rs.InfeasibleError, r"loss of the link u\[0\] from y\[0\]"),
        ({"delay": 1.5}, rs.InfeasibleError, "delay"),
        ({"delay": -1}, ValueError, "delay is negative"),
        ({"price": -1}, ValueError, "price has a negative"),
        ({"max_control": 0.5}, rs.InfeasibleError, "max_control"),
    ],
)
def test_impossible_requests(options, error, words):
    with pytest.raises(error, match=words):
        rs.sparsify(ct.ss(1, 1, 1, 0), 2, nnz=1, **options)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "007", "1-2", "MAR1", "-v", "θ, rad"]
    sys = ct.ss(-np.eye(6), np.ones((6, 1)), np.eye(6), 0, outputs=names, inputs="force")
    design = rs.sparsify(sys, np.ones((1, 6)), nnz=6, price=np.arange(6))
    design.to_csv(tmp_path / "links.csv")
    table = pd.read_csv(tmp_path / "links.csv", float_precision="round_trip")
    assert table["from"].tolist() == [f"'{name}" for name in names[:5]] + names[5:]
    assert table["gain"].tolist() == design.K[0].tolist()
    assert table["price"].tolist() == list(range(6))
    rs.link_failures(sys, design.K, design.K).to_csv(tmp_path / "failures.csv")
    assert pd.read_csv(tmp_path / "failures.csv")["stable"].tolist() == [True] * 6


def test_delays_on_a_few_links_of_a_plant_with_many_disturbances(new_england):
    sys, K = new_england
    remote = np.zeros(K.shape, bool)
    remote[[1, 2, 7], 0] = True
    sparse = K * (remote | np.tile(np.eye(10, dtype=bool), 2))
    plant = rs.lqr_plant(sys, np.eye(20), 10)
    proof = rs.certify(plant, sparse, K, delay=0.1 * remote, effort=0)
    late, reference = late_loop(plant, sparse, 0.1 * remote), closed(plant, K)
    assert h2(late - reference) <= proof.h2_bound <= 1.2 * h2(late - reference)


def test_the_delay_margin_of_a_dense_gain(new_england):
    sys, K = new_england
    margin = rs.delay_margin(sys, K, effort=0.1)
    assert margin.upper / 10 < margin.lower < margin.upper
    assert margin.verify()
    assert not replace(margin, lower=margin.upper).verify()
