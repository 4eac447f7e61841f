"""A fractional form encloses the expression that it was written as, whatever its scales."""

import pickle
from fractions import Fraction

import control as ct
import mpmath as mp
import numpy as np
import pytest

import robsparse as rs
from robsparse._models.plants.realisation import realised
from robsparse._models.scaled.balancing import scaled_system
from robsparse._numerics.matrices.state_space import split

K, MASS = rs.ureal("k", 1, percent=10), rs.ureal("m", 2, percent=10)


def assert_encloses(form, values, expected):
    """The form's value in high precision is within its radii's first-order effect of the truth."""
    M, L, R, F = (mp.matrix(x.tolist()) for x in (form.M, form.L, form.R, form.F))
    delta = mp.diag([(mp.mpf(values[p.name]) - p.nominal) / p.unit for p in form.owners])
    N = delta * (mp.eye(F.rows) - F * delta) ** -1
    error, seen, fed = (
        abs(np.array(x.tolist(), float)) for x in (M + L * N * R - expected, L * N, N * R)
    )
    dM, dL, dR, dF = (ball.rad for ball in form.balls)
    room = dM + dL @ fed + seen @ dR + seen @ dF @ fed
    assert (error <= 1.001 * room + 1e-100).all()


def random_expression(rng, depth):
    if not depth:
        pick, number = rng.integers(4), 10 ** rng.uniform(-9, 9)
        return lambda p: number * p[pick % 3] if pick else p[0] ** 0 * number
    a, b = (random_expression(rng, depth - 1) for _ in range(2))
    return [
        lambda p: a(p) + b(p),
        lambda p: a(p) * b(p),
        lambda p: a(p) / b(p),
        lambda p: (a(p) + b(p)) - b(p),
    ][rng.integers(4)]


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions_across_many_decades(seed):
    rng = np.random.default_rng(seed)
    parameters = [rs.ureal(name, 10 ** rng.uniform(-9, 9), percent=30) for name in "abc"]
    entries = [[random_expression(rng, 2) for _ in range(2)] for _ in range(2)]
    matrix = rs.umat([[entry(parameters) for entry in row] for row in entries])
    values = {p.name: rng.uniform(*p.range) for p in parameters}
    with mp.workdps(300):
        point = [mp.mpf(x) for x in values.values()]
        expected = mp.matrix([[entry(point) for entry in row] for row in entries])
        assert_encloses(matrix._form, values, expected)
        found = pickle.loads(pickle.dumps(matrix))._form.at(values)
        np.testing.assert_allclose(found, np.array(expected.tolist(), float), 3e-16)


def test_entries_that_share_a_parameter_many_decades_apart():
    a, b = rs.ureal("a", 22e-9, percent=10), rs.ureal("b", 10e-12, percent=10)
    M = rs.umat([[a * a / b, a * a / b], [a * a / b, 1 / b]])
    worst, right = rs.wcgain(rs.uss(-np.eye(2), np.eye(2), M, 0)[0, 1]), 24.2e-9**2 / 9e-12
    assert right <= worst.upper <= 1.02 * right
    assert worst.lower == pytest.approx(right)


def test_a_cancellation_leaves_its_residue_and_nothing_else():
    assert not (K / MASS / 3 - K / MASS / 3).parameters
    residue = (K * (1 + 2.0**-52) - K) * 2.0**52
    assert rs.wcgain(rs.uss(-1, 1, residue, 0)).upper >= 1.1


@pytest.mark.parametrize("factor", [K, K / MASS], ids=["k", "k/m"])
def test_a_rounded_rank_one_matrix_takes_each_parameter_once(factor):
    u = np.random.default_rng(0).normal(size=(6, 1))
    form = (factor * (u @ u.T))._form
    assert len(form.owners) == len(factor.parameters)
    assert form.reach >= 9
    values = {"k": 1 + 0.099 * form.reach, "m": 2 - 0.199 * form.reach}
    with mp.workdps(300):
        number = mp.mpf(values["k"]) / (1 if factor is K else values["m"])
        assert_encloses(form, values, number * mp.matrix((u @ u.T).tolist()))


def test_the_radii_reach_the_proof():
    form = rs.uss(-K, 1, 1, 0)._form.widened([np.diag([0.01, 0]), *[np.zeros(1)] * 3])
    system, _ = scaled_system(split(form.M, 1), False, (), form)
    assert system.balls.A.rad.item() == pytest.approx(0.01 * abs(system.A.item()))


def test_no_margin_is_claimed_beyond_the_radii():
    u = np.random.default_rng(0).normal(size=(3, 1))
    sys = rs.uss(-np.eye(3) - K * (u @ u.T), u, u.T, 0)
    assert scaled_system(split(sys._form.M, 3), False, (), sys._form)[0].channels.reach == 4096
    right = 10 * (1 + 1 / (u.T @ u).item())
    assert 0.97 * right <= rs.robstab(sys).lower <= right


def test_regular_denominators_are_accepted_and_poles_are_found():
    B = np.random.default_rng(0).normal(size=(6, 12))
    D = rs.umat(np.diag([rs.ureal(f"d{i}", 1, percent=80) for i in range(12)]))
    np.testing.assert_allclose((B @ D @ B.T).inv().nominal, np.linalg.inv(B @ B.T))
    assert (1 / rs.ureal("R", 1e6, range=(1, 1e9))).subs(R=1) == 1
    for power in (1, 2, 4):
        with pytest.raises(ValueError, match=r"k=1\.03"):
            1 / (K - 1.03) ** power


def test_large_models_and_limits():
    u = np.ones((100, 1))
    assert len(rs.uss(-np.eye(100) - K * (u @ u.T), u, u.T, 0)._form.owners) == 1
    total = sum(rs.ureal(f"p{i}", i, plusminus=1) for i in range(300))
    assert pickle.loads(pickle.dumps(total)).subs(p0=1) == 44851
    with pytest.raises(ValueError, match="limit of 128"):
        K**10**9
    e = K
    for _ in range(7):
        e = e * (2 - e)
    with pytest.raises(ValueError, match="limit is 128"):
        e * (2 - e)


def test_a_realisation_is_rounded_once():
    third = 1 / 3
    C = realised(ct.tf([1, third], [3, 1])).C
    assert C.item() == float(Fraction(third) / 3 - Fraction(1, 9)) != 0


def test_one_large_entry_hides_no_other_slope():
    def build(p):
        return ct.ss([[-1e13 - p, -p], [-p, -1 - 1.5 * p]], [[1], [1]], np.eye(2), 0)

    _, (block,) = rs.uncertain_parameters(build, {"p": 1}, {"p": 0.5})
    np.testing.assert_allclose(block.D @ block.EA, [[-1, -1], [-1, -1.5]])
