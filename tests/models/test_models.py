import control as ct
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import robsparse as rs

CART = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)


@pytest.mark.parametrize(
    "Q",
    [
        np.diag([1, 0]),
        np.outer([1, 1 / 3], [1, 1 / 3]),
        [[2, 1 + 1e-13], [1, 2]],
        [[1e12, 0.5], [0.5, 1e-12]],
        [[1, 1e-18], [-1e-18, -1e-19]],
    ],
)
def test_lqr_plant_factors_its_weights(Q):
    plant, Q = rs.lqr_plant(CART, Q, 4, Bd=np.eye(2)), np.array(Q)
    root = plant.C[:2]
    np.testing.assert_allclose(root.T @ root, Q, rtol=1e-9, atol=1e-16 * Q.min() + 2e-18)
    np.testing.assert_allclose(root, root.T, atol=1e-14 * root.max())
    assert plant.D.tolist() == [[0, 0, 0], [0, 0, 0], [0, 0, 2], [0, 0, 0], [0, 0, 0]]
    assert np.array_equal(plant.C[3:], np.eye(2))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[1, 2], [2, 1]], 1), "Q is indefinite"),
        ((np.diag([1e6, -1e-4]), 1), "Q is indefinite"),
        ((1, -1), "R is indefinite"),
        (([[1, 0.5], [0, 1]], 1), "Q is not symmetric"),
        ((np.eye(3), 1), "Q has shape"),
        ((1, 1, np.eye(3)), "Bd has shape"),
    ],
)
def test_bad_weights(arguments, words):
    with pytest.raises(ValueError, match=words):
        rs.lqr_plant(CART, *arguments)


def two_masses(k, c, gain, sensor=1.0, wind=1.0):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, -c, 0], [k / 2, -k / 2 - 1, 0, -c / 2]]
    return ct.ss(A, [[0, 0], [0, 0], [0, gain], [wind, 0]], sensor * np.eye(4), 0)


NOMINAL = {"k": 2.0, "c": 0.5, "gain": 1e-3, "sensor": 1.0, "wind": 1.0}


def test_blocks_have_least_rank_and_reproduce_the_model():
    spread = {"c": 0.1, "k": 0.5, "gain": 1e-4}
    sys, unc = rs.uncertain_parameters(two_masses, NOMINAL, spread, ncon=1)
    assert [(b.name, b.shape, b.rho) for b in unc] == [
        ("c", (2, 2), 0.1),
        ("k", (1, 1), 0.5),
        ("gain", (1, 1), 1e-4),
    ]
    moves = {"c": -0.07, "k": 0.5, "gain": 3e-5}
    moved = two_masses(**{name: value + moves.get(name, 0) for name, value in NOMINAL.items()})
    dA = sum(moves[b.name] * b.D @ b.EA for b in unc[:2])
    np.testing.assert_allclose(sys.A + dA, moved.A, atol=1e-12)
    np.testing.assert_allclose(
        sys.B[:, 1:] + 3e-5 * unc[2].D @ unc[2].EB, moved.B[:, 1:], atol=1e-15
    )


def test_the_certificate_does_not_depend_on_the_states_units():
    def bounds(x):
        def build(**values):
            sys = two_masses(**values)
            return ct.ss(sys.A * x / x[:, None], sys.B / x[:, None], sys.C * x, 0)

        sys, unc = rs.uncertain_parameters(build, NOMINAL, {"c": 0.1}, ncon=1)
        K = np.array([[100.0, 0, 300, 0]])
        c = rs.certify(sys, K, K, unc, feedback="output")
        return unc[0].shape, pytest.approx((c.r2_bound, c.rinf_bound), rel=1e-3)

    (shape, figures), (scaled_shape, scaled) = (
        bounds(np.ones(4)),
        bounds(np.array([1, 1, 1e-9, 1e9])),
    )
    assert shape == scaled_shape == (2, 2)
    assert figures == scaled.expected


def mass(m, k=1.0):
    return ct.ss([[0, 1], [-k / m, -1]], [[0], [1]], np.eye(2), 0)


def product(a, b, c):
    return ct.ss(-a * b - c, 1, 1, 0)


@pytest.mark.parametrize(
    ("build", "nominal", "spread", "words"),
    [
        (mass, {"m": 2}, {"m": 0.02}, "not affine in parameter 'm'.*1/m"),
        (mass, {"m": 2}, {"m": 2}, "build fails at m=0"),
        (lambda a: ct.ss(a**3 - 2, 1, 1, 0), {"a": 0}, {"a": 1}, "not affine in parameter 'a'"),
        (product, dict.fromkeys("abc", 1), dict.fromkeys("cab", 0.1), "'a' and 'b'"),
        (two_masses, NOMINAL, {"sensor": 0.1}, "'sensor' changes C"),
        (two_masses, NOMINAL, {"wind": 0.1}, "'wind' changes the disturbances"),
        (two_masses, NOMINAL, {"kk": 0.1}, "spread names 'kk'"),
        (two_masses, NOMINAL, {"k": -1}, r"spread\['k'\]"),
        (lambda a: ct.ss(-1, 1, 1, 0), {"a": 0}, {"a": 1}, "'a' changes nothing"),
    ],
)
def test_what_the_theory_does_not_cover(build, nominal, spread, words):
    with pytest.raises(ValueError, match=words):
        rs.uncertain_parameters(build, nominal, spread, ncon=1)


def test_a_spread_of_zero():
    _, (block,) = rs.uncertain_parameters(mass, {"m": 2, "k": 1}, {"k": 0})
    assert block.rho == 0
    np.testing.assert_allclose(block.D @ block.EA, [[0, 0], [-0.5, 0]], atol=1e-10)


@pytest.mark.filterwarnings("error")
def test_an_uncertain_B_warns_if_the_disturbances_share_it():
    with pytest.warns(UserWarning, match="'gain'.*nominal B") as caught:
        rs.uncertain_parameters(two_masses, NOMINAL, {"k": 0.5, "gain": 1e-4})
    assert caught[0].filename == __file__
    rs.uncertain_parameters(two_masses, NOMINAL, {"k": 0.5, "gain": 0})
    rs.uncertain_parameters(two_masses, NOMINAL, {"gain": 1e-4}, ncon=1)
    rs.uncertain_parameters(two_masses, NOMINAL, {"wind": 0.1}, controls=0)
    with pytest.raises(ValueError, match="ncon and controls"):
        rs.uncertain_parameters(two_masses, NOMINAL, {"k": 0.5}, ncon=1, controls=0)


def test_a_cross_weight_gives_the_loss_of_that_cost():
    Q, R, N = np.diag([2.0, 1]), np.array([[3.0]]), np.array([[0.5], [-1]])
    K_lqr = ct.lqr(CART, Q, R, N)[0]

    def cost(K):
        weight = Q + K.T @ R @ K - N @ K - K.T @ N.T
        P = solve_continuous_lyapunov((CART.A - CART.B @ K).T, -weight)
        return np.trace(CART.B.T @ P @ CART.B)

    K = K_lqr * [0.5, 1.3]
    r2 = rs.certify(rs.lqr_plant(CART, Q, R, N=N.ravel()), K, K_lqr).r2
    assert r2**2 == pytest.approx(cost(K) / cost(K_lqr) - 1)
    assert np.array_equal(rs.lqr_plant(CART, Q, R, N=0).C, rs.lqr_plant(CART, Q, R).C)
    for bad, words in ((np.eye(2), "N has shape"), (9 * N, "indefinite.*make N smaller")):
        with pytest.raises(ValueError, match=words):
            rs.lqr_plant(CART, Q, R, N=bad)


@pytest.mark.filterwarnings("error")
def test_a_fourth_argument_shaped_like_a_cross_weight_warns():
    Bd = np.array([[1.0], [2]])
    with pytest.warns(UserWarning, match="Bd= or as N=") as caught:
        plant = rs.lqr_plant(CART, 1, 1, Bd)
    assert caught[0].filename == __file__
    assert np.array_equal(plant.B, rs.lqr_plant(CART, 1, 1, Bd=Bd).B)
    rs.lqr_plant(CART, 1, 1, np.eye(2))
    rs.lqr_plant(CART, 1, 1, None)
    rs.lqr_plant(CART, 1, 1, Bd, N=Bd / 9)
