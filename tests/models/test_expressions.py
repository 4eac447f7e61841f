"""Parameters, expressions and uncertain systems agree with plain arithmetic."""

import pickle

import control as ct
import numpy as np
import pytest
from uncertain_plants import grid_of, pendulum

import robsparse as rs


def random_expression(rng, leaves, depth):
    """One function, for parameters and for numbers alike."""
    if not depth:
        pick, number = rng.integers(leaves + 1), rng.uniform(0.5, 2)
        return lambda p: p[pick] if pick < leaves else number
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    return [
        lambda p: a(p) + b(p),
        lambda p: a(p) - 0.3 * b(p),
        lambda p: a(p) * b(p),
        lambda p: a(p) / (1 + b(p) ** 2),
        lambda p: 2 / p[0] * a(p) ** 2,
    ][rng.integers(5)]


@pytest.mark.parametrize("seed", range(12))
def test_expressions_are_exact(seed):
    rng = np.random.default_rng(seed)
    parameters = [rs.ureal(name, rng.uniform(0.5, 2), percent=15) for name in "abc"]
    entries = [random_expression(rng, 3, 2) for _ in range(4)]
    sys = rs.uss(*(entry(parameters) for entry in entries))
    for _ in range(5):
        values = {p.name: rng.uniform(*p.range) for p in parameters}
        found = sys.subs(**{name: values[name] for name in sys.parameters})
        expected = [entry(list(values.values())) for entry in entries]
        np.testing.assert_allclose(np.ravel([found.A, found.B, found.C, found.D]), expected, 1e-10)


def test_ranges():
    assert rs.ureal("k", -2, percent=10).range == pytest.approx((-2.2, -1.8))
    assert rs.ureal("k", 2, plusminus=0.5).range == (1.5, 2.5)
    skew = rs.uss(-rs.ureal("k", 2, range=(1, 10)), 1, 1, 0)
    assert rs.wcgain(skew).parameters == {"k": 1.0}
    assert all(1 <= -sys.A.item() <= 10 for sys in skew.draw(20))


def test_matrix_algebra():
    m, k = rs.ureal("m", 2, percent=20), rs.ureal("k", 3, percent=20)
    M, S = rs.umat([[m, 0.1], [0.1, 1]]), rs.umat([[k, -k], [-k, 2 * k]])
    sys = rs.uss(-M.inv() @ S.T + np.eye(2), M[:, :1], np.eye(2), 0).subs(m=1.7, k=3.5)
    M, S = np.array([[1.7, 0.1], [0.1, 1]]), 3.5 * np.array([[1, -1], [-1, 2]])
    np.testing.assert_allclose(sys.A, np.eye(2) - np.linalg.solve(M, S))
    np.testing.assert_allclose(sys.B, M[:, :1])


def test_a_shared_denominator_is_not_repeated():
    k, m = rs.ureal("k", 2, percent=10), rs.ureal("m", 1, percent=20)
    cart = rs.uss([[0, 1], [-k / m, -0.3 / m]], [[0], [1 / m]], [[1, 0]], 0)
    assert [row.split()[-1] for row in repr(cart).splitlines()[2:]] == ["1", "1"]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda k: np.sin(k), "'k'"),
        (lambda k: np.sqrt(k + 1), "'k'"),
        (lambda k: k**0.5, "'k'"),
        (lambda k: 1 / (k - 1.1), r"\bk\b"),
        (lambda k: k + rs.ureal("k", 2, percent=5), "'k'"),
        (lambda k: rs.ureal("q", 1), "percent"),
        (lambda k: rs.ureal("q", 1, percent=1, plusminus=1), "percent"),
        (lambda k: rs.ureal("q", 5, range=(0, 1)), "range"),
        (lambda k: rs.uss(k, 1, 1, 0).subs(q=1), "'q'"),
    ],
)
def test_errors_name_the_parameter(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make(rs.ureal("k", 1, percent=20))


def test_connections_match_python_control():
    a, b = rs.ureal("a", 2, percent=30), rs.ureal("b", 0.5, percent=30)
    P, C = rs.uss(-a, b, 1 / a, 0.2 * b), ct.tf([1, 2], [1, 3])

    def connect(P):
        return [P * C, C * P, P + C, C - P, P.feedback(C), (2 * P * P).feedback(1, sign=1)]

    values = {"a": 2.4, "b": 0.4}
    for ours, theirs in zip(connect(P), connect(P.subs(**values)), strict=True):
        assert ours.subs(**values)(0.7j) == pytest.approx(theirs(0.7j))


def test_sampling_is_exact_at_every_value():
    plant = pendulum()
    sampled = pickle.loads(pickle.dumps(plant.sample(0.02)))
    for values in grid_of(plant, 3):
        expected, found = plant.subs(**values).sample(0.02), sampled.subs(**values)
        assert found.dt == 0.02
        np.testing.assert_allclose(
            np.c_[found.A, found.B], np.c_[expected.A, expected.B], atol=1e-12
        )
