"""Brackets and certificates for real, constant parameters."""

import pickle
from dataclasses import replace
from itertools import product

import control as ct
import numpy as np
import pytest
import uncertain_plants as plants
from helpers import norms, stable_matrix
from uncertain_plants import grid_of, h2, true_worst

import robsparse as rs
from robsparse._analysis.cells.expansion import Expansion
from robsparse._analysis.cells.work import Work
from robsparse._analysis.proofs.norm_bounds import Tightening
from robsparse._numerics.matrices.balls import Ball


def hinf(sys):
    return ct.linfnorm(sys, 1e-9)[0]


def assert_brackets(bracket, known, digits=1e-6):
    assert bracket.lower <= known * (1 + digits)
    assert bracket.upper >= known * (1 - digits)
    assert bracket.converged
    assert bracket.upper <= 1.02 * bracket.lower
    assert bracket.verify()


@pytest.mark.parametrize(
    ("make", "known"),
    [
        (plants.two_carts, 2.886359),
        (plants.de_gaston, 3.417396),
        (lambda: plants.oscillator(rs.ureal("c", 1, plusminus=1), 1), 1),
        (lambda: plants.oscillator(0.1, rs.ureal("k", 1, plusminus=0.3)), 10 / 3),
    ],
)
def test_published_margins(make, known):
    margin = rs.robstab(sys := make())
    assert_brackets(margin, known)
    assert sys.subs(**margin.parameters).poles().real.max() >= -1e-9


@pytest.mark.parametrize(("norm", "known"), [("hinf", 1.047504), ("h2", 11.028815)])
def test_the_two_carts_norms(norm, known):
    worst = rs.wcgain(plants.two_carts(), norm=norm)
    assert_brackets(worst, known)
    assert max(worst.sensitivities, key=worst.sensitivities.get) in repr(worst)


def test_a_polynomial_that_spans_nine_decades():
    """Ackermann's bus: its speed v and mass m reach the fourth and the second power."""
    v, m = rs.ureal("v", 11.5, range=(3, 20)), rs.ureal("m", 20975, range=(9950, 32000))

    def coefficients(v, m):
        return [
            453e6 * v**2,
            528e6 * v**2 + 3640e6 * v,
            5.72e6 * m * v**2 + 113e6 * v**2 + 4250e6 * v,
            6.93e6 * m * v**2 + 911e6 * v + 4220e6,
            1.45e6 * m * v**2 + 16.8e6 * m * v + 338e6,
            15.6e3 * m**2 * v**2 + 840 * m * v**2 + 1.35e6 * m * v + 13.5e6,
            1.25e3 * m**2 * v**2 + 16.8 * m * v**2 + 53.9e3 * m * v + 270e3,
            50 * m**2 * v**2 + 1080 * m * v,
            m**2 * v**2,
        ]

    *rest, top = coefficients(v, m / 1000)
    sys = rs.uss([*np.eye(8)[1:], [-c / top for c in rest]], np.eye(8, 1, -7), np.eye(1, 8), 0)
    margin = rs.robstab(sys)
    assert margin.converged
    assert margin.verify()
    for t in np.linspace(-1, 1, 15) * margin.lower:
        for s in np.linspace(-1, 1, 15) * margin.lower:
            assert np.roots(coefficients(11.5 + 8.5 * t, 20.975 + 11.025 * s)[::-1]).real.max() < 0


def random_plant(seed, dt=0, n=3):
    """Rational in two or three parameters that reach every matrix, in odd units."""
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.integers(-6, 7, 2 + seed % 2)
    p = [
        rs.ureal(f"p{i}", size, range=(0.85 * size, 1.25 * size)) / size
        for i, size in enumerate(sizes)
    ]
    terms = [p[0] * p[1] - 1, 1 / p[-1] - 1, p[0] / (1 + p[1]) - 0.5]

    def matrix(nominal, count):
        for k in rng.permutation(3)[:count]:
            left, right = (rng.standard_normal(size) for size in nominal.shape)
            nominal = nominal + terms[k] * (0.4 * np.outer(left, right))
        return nominal

    rate, x = 10.0 ** rng.integers(-3, 4), 10.0 ** rng.integers(-3, 4, n)
    A = matrix(stable_matrix(rng, n, 1.0), 2)
    B, C = matrix(rng.standard_normal((n, 2)), 1), matrix(rng.standard_normal((2, n)), 1)
    A, B = (np.eye(n) + 0.2 * A, 0.2 * B) if dt else (rate * A, rate * B)
    return rs.uss(np.diag(1 / x) @ A @ np.diag(x), np.diag(1 / x) @ B, C @ np.diag(x), 0, dt)


def balanced(sys):
    x = np.sqrt(np.linalg.norm(sys.B, axis=1) / np.linalg.norm(sys.C, axis=0))
    return ct.ss(sys.A * x / x[:, None], sys.B / x[:, None], sys.C * x, sys.D, sys.dt)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_norms_of_random_rational_plants(seed, dt):
    sys = random_plant(seed, dt)
    samples = [balanced(sys.subs(**values)) for values in grid_of(sys, 5)]
    for name, norm in (("h2", h2), ("hinf", hinf)):
        worst = rs.wcgain(sys, norm=name)
        assert max(map(norm, samples)) <= worst.upper <= 1.02 * worst.lower
        assert norm(balanced(sys.subs(**worst.parameters))) == pytest.approx(worst.lower, rel=1e-5)
        assert worst.verify()


@pytest.mark.parametrize("seed", range(4))
def test_margins_of_random_rational_plants(seed):
    sys = random_plant(seed)
    margin = rs.robstab(sys)
    assert margin.verify()
    assert margin.lower > 1
    for values in grid_of(sys, 7):
        nominal = {name: p.nominal for name, p in sys.parameters.items()}
        far = {name: x + margin.lower * (values[name] - x) for name, x in nominal.items()}
        assert sys.subs(**far).poles().real.max() < 0


@pytest.fixture(scope="module")
def acc():
    plant, K = plants.acc()
    return plant, K, rs.certify(plant, K * [1, 0, 1, 1], K)


def test_a_certificate_is_tight(acc):
    plant, K, proof = acc
    for norm, attained, bound in (
        (h2, proof.r2_attained, proof.r2_bound),
        (hinf, proof.rinf_attained, proof.rinf_bound),
    ):
        truth = true_worst(plant, K * [1, 0, 1, 1], K, 41, norm)
        assert truth <= attained * (1 + 1e-5) <= bound <= 1.02 * truth
    assert pickle.loads(pickle.dumps(proof)).verify()
    worst = rs.worst_case(plant, K * [1, 0, 1, 1], K)
    assert worst.r2 == pytest.approx(proof.r2_attained)
    assert "k=" in repr(worst)


def test_a_tampered_proof_fails(acc):
    proof = acc[2]
    cells = proof.hinf_witness
    for change in (
        {"h2_bound": 0.97 * proof.h2_bound},
        {"hinf_bound": 0.97 * proof.hinf_bound},
        {"r2_bound": 0.97 * proof.r2_bound},
        {"margin": 1.1 * proof.margin},
        {"h2_witness": None},
        {"h2_witness": replace(proof.h2_witness, splits=proof.h2_witness.splits[:-1])},
        {"hinf_witness": replace(cells, multipliers=-cells.multipliers)},
        {"hinf_witness": replace(cells, cells=cells.cells[1:], multipliers=cells.multipliers[1:])},
        {"hinf_witness": replace(cells, edges=cells.edges[1:])},
        {"hinf_witness": replace(cells, scale=0.5)},
        {"_K": 0.7 * proof._K},
    ):
        assert not replace(proof, **change).verify(), change
    margin = rs.robstab(plants.de_gaston())
    assert not replace(margin, lower=margin.upper).verify()
    assert not replace(margin, lower=4, witness=replace(margin.witness, scale=4)).verify()


@pytest.mark.parametrize("shape", [(1, 1), (2, 2)])
@pytest.mark.parametrize("varying", [False, True])
def test_constant_blocks_are_never_worse_than_the_lemmas(shape, varying):
    rng = np.random.default_rng(3)
    A, B = stable_matrix(rng, 3, 0.5), rng.standard_normal((3, 2))
    sys, D, E = ct.ss(A, B, np.eye(3), 0), rng.standard_normal((3, shape[0])), np.eye(shape[1], 3)
    K = ct.lqr(sys, np.eye(3), np.eye(2))[0]
    other, sparse = [rs.Uncertainty(B[:, 0], EB=[1, 0], rho=0.1)] * varying, K * np.eye(2, 3)
    loose, tight = (
        rs.certify(sys, sparse, K, [rs.Uncertainty(D, E, rho=0.15, constant=c), *other], effort=0.2)
        for c in (False, True)
    )
    ulps = 1 + 1e-15  # where both bounds are the lemma's, they differ in the last bit
    assert tight.r2_attained <= tight.r2_bound <= loose.r2_bound * ulps
    assert tight.rinf_attained <= tight.rinf_bound <= loose.rinf_bound * ulps
    assert tight.margin >= loose.margin * 0.999
    assert tight.verify()
    for _ in range(20):
        delta = 0.15 * np.linalg.qr(rng.standard_normal(shape))[0] * rng.choice([-1, 1])
        gain = np.diag([1 + 0.1 * varying * rng.choice([-1, 1]), 1])
        loop = ct.ss(A + D @ delta @ E - B @ gain @ sparse, B, np.eye(3), 0)
        found = norms(loop - ct.feedback(sys, K))
        assert found[0] <= tight.h2_bound
        assert found[1] <= tight.hinf_bound


def test_an_unstable_range_is_refused_by_name():
    plant = rs.uss(rs.ureal("a", 0, plusminus=2), 1, 1, 0)
    proof = rs.certify(plant, 1, 1)
    assert not proof.certified
    assert "a=" in proof.reason.replace(" ", "")
    assert rs.wcgain(plant.feedback(1)).lower == np.inf


def test_little_effort_gives_a_wider_bracket_that_holds():
    worst = rs.wcgain(plants.two_carts(), effort=0, tol=1e-4)
    assert worst.lower <= 1.047505 <= worst.upper
    assert not worst.converged
    assert "effort" in repr(worst)
    assert worst.verify()


@pytest.mark.parametrize("after", [1, 6, 14])
def test_ctrl_c_keeps_a_bracket_that_holds(monkeypatch, after):
    spend, calls = Work.spend, iter(range(10**9))

    def interrupted(self, *args):
        if next(calls) == after:
            raise KeyboardInterrupt
        spend(self, *args)

    monkeypatch.setattr(Work, "spend", interrupted)
    with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
        margin = rs.robstab(plants.de_gaston(), tol=1e-6)
    assert margin.lower <= 3.417396 <= margin.upper * (1 + 1e-6)
    assert margin.verify()


@pytest.mark.filterwarnings("ignore:Algorithm 1 reached max_iter")  # a bound holds at any step
def test_the_papers_functions_take_a_uss():
    k = rs.ureal("k", 2, plusminus=0.2)
    sys, unc = plants.oscillator(1, k), rs.Uncertainty([0, 1], [1, 0], rho=0.2)
    for lemma in (rs.h2_lmi_uncertain, rs.hinf_lmi_uncertain):
        assert lemma(sys).bound == pytest.approx(lemma(sys.nominal, unc).bound, rel=1e-3)
    plant = rs.uss([[0, 1], [-k, -1]], [[0], [1]], np.eye(2), 0)
    K = np.array([[1.0, 1]])
    design = rs.bilinear_solve(plant, K, tol=0.1, max_iter=2)
    reference = ct.feedback(plant.nominal, K)
    for values in grid_of(plant, 5):
        assert h2(ct.feedback(plant.subs(**values), design.K) - reference) <= design.h2_bound


@pytest.mark.parametrize("seed", range(4))
def test_expansions_hold_on_every_cell(seed):
    """The bound of one cell, against responses drawn from all over it."""
    rng, owner = np.random.default_rng(seed), np.array([0, 0, 1])
    points = rng.standard_normal((3, 7, 7, 2)) @ [1, 1j]
    points = 0.2 * (points[0] + 0.1 * points)
    arcs = Ball(points[None], np.full((1, 3, 7, 7), 1e-3))
    box = rng.uniform(-1, 1, (2, 1)) + np.array([-0.2, 0.2])
    points[:, :, 2:4] *= 0.05
    bound = Expansion(2, 2, (np.zeros(2), np.zeros(2)), owner, "hinf")(arcs, box[None]).value[0]
    gains = []
    for t, *share in rng.beta(0.1, 0.1, (400, 3)):
        N = np.tensordot([(1 - t) ** 2, 2 * t * (1 - t), t**2], points, 1)
        N = N + 1e-3 * np.exp(2j * np.pi * rng.random((7, 7)))
        delta = np.diag(np.r_[0, 0, (box[:, 0] + 0.4 * np.array(share))[owner]])
        delta[:2, :2] = np.linalg.qr(rng.standard_normal((2, 2)))[0]
        v = np.linalg.solve(np.eye(5) - N[2:, 2:] @ delta, N[2:, :2])
        gains.append(np.linalg.norm(N[:2, :2] + N[:2, 2:] @ delta @ v, 2))
    assert max(gains) <= bound**0.5 <= 1.5 * max(gains)


def test_parameters_that_repeat_many_times():
    sys, Q = plants.pendulum(), np.diag([1.0, 0, 1, 0])
    plant, K = rs.lqr_plant(sys, Q, 1), ct.lqr(sys.nominal, Q, 1)[0]
    proof = rs.certify(plant, K, K)
    for norm, bound in ((h2, proof.r2_bound), (hinf, proof.rinf_bound)):
        truth = plants.true_worst(plant, K, K, 5, norm)
        assert truth <= bound <= 1.02 * truth
    assert proof.verify()
    assert not replace(proof, hinf_bound=0.97 * proof.hinf_bound).verify()


@pytest.mark.parametrize("seed", range(6))
def test_popov_multipliers_hold_and_beat_the_lemma(seed, monkeypatch):
    for method in ("_by_covariance", "_by_bands"):
        monkeypatch.setattr(Tightening, method, lambda self: None)
    rng = np.random.default_rng(seed)
    A, B, C = stable_matrix(rng, 4, 1.0), rng.standard_normal((4, 2)), rng.standard_normal((2, 4))
    D, E = rng.standard_normal((2, 3, 4))
    (B if seed % 2 else C.T)[2:] = (E if seed % 2 else D)[:, :2] = 0
    sys, changes = ct.ss(A, B, C, 0), [0.12 * np.outer(*pair) for pair in zip(D, E, strict=True)]
    unc = [rs.Uncertainty(d, e, rho=0.12, constant=True) for d, e in zip(D, E, strict=True)]
    worst = rs.wcgain(sys, norm="h2", unc=unc, tol=1e-6)
    for deltas in product(np.linspace(-1, 1, 5), repeat=3):
        assert h2(ct.ss(A + np.tensordot(deltas, changes, 1), B, C, 0)) <= worst.upper
    assert worst.upper < rs.h2_lmi_uncertain(sys, unc).bound
    assert worst.verify()
    for change in ({"X": 0.9 * worst.witness.X}, {"multipliers": 2 * worst.witness.multipliers}):
        assert not replace(worst, witness=replace(worst.witness, **change)).verify()
