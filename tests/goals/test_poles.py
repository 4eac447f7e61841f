"""Pole goals, against closed forms, Lambert's function and the eigenvalues of sampled loops."""

from dataclasses import replace
from itertools import product

import control as ct
import numpy as np
import pytest
from one_proof import Proof, open_loop, proved
from scipy.linalg import block_diag, expm
from scipy.special import lambertw

import robsparse as rs
from robsparse._analysis.cells.boundary_response import BoundaryResponse
from robsparse._analysis.cells.regions import Fast, Slow, Underdamped, as_eigenvalues
from robsparse._analysis.goals.poles import split_pole_goal
from robsparse._numerics.matrices.balls import exact
from robsparse._numerics.matrices.state_space import Matrices
from robsparse._numerics.systems.time_scales import real_schur

ROOM = 1.005  # what the search leaves


def mode(frequency, damping):
    return np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])


def figure(poles, kind, band=None, dt=0):
    s = np.log(poles.astype(complex)) / dt if dt else poles
    if kind == "max_frequency":
        return abs(s).max()
    low, high = band or (0, np.inf)
    s = s[(low <= abs(s)) & (abs(s) <= high)]
    if kind == "damping":
        return (-s.real / abs(s)).min(initial=1)
    return (-s.real).min(initial=np.inf)


def assert_is_sharp(sys, K, kind, true, band=None, rel=1e-4, **options):
    """A limit just inside the true figure is proved, and one just beyond it is not."""
    sign = -1 if kind == "max_frequency" else 1
    limit = true / ROOM**sign
    inside = proved(sys, K, rs.pole_goal(**{kind: limit}, band=band), **options)
    assert inside.met
    assert inside.attained == pytest.approx(true, rel=rel)
    assert sign * limit <= sign * inside.bound <= sign * true
    beyond = proved(sys, K, rs.pole_goal(**{kind: true * ROOM**sign}, band=band), **options)
    assert not beyond.met
    assert sign * true / 1.1**sign <= sign * beyond.bound <= sign * true
    return inside


@pytest.mark.parametrize(("rate", "dt"), [(1e4, 0), (1e-3, 0.05)])
@pytest.mark.parametrize(
    ("kind", "band", "true"),
    [
        ("damping", None, 0.01),
        ("damping", (1, 15), 0.2),
        ("damping", (1, np.inf), 0.05),
        ("decay", None, 0.005),
        ("decay", (1, 15), 0.6),
        ("max_frequency", None, 40),
    ],
)
def test_known_modes_in_any_units(kind, band, true, rate, dt):
    A = rate * block_diag(mode(0.5, 0.01), mode(3, 0.2), mode(40, 0.05), -7)
    T = np.random.default_rng(0).standard_normal((7, 7)) * np.logspace(-3, 3, 7)[:, None]
    A = T @ (expm(A * dt / rate) if dt else A) @ np.linalg.inv(T)
    band = band and tuple(rate * np.array(band))
    true = true if kind == "damping" else true * rate
    outcome = assert_is_sharp(open_loop(A, dt / rate), 0, kind, true, band)
    assert outcome.nominal == outcome.attained


def test_repeated_poles():
    quadruple = ct.ss(ct.tf(1, np.poly([-2] * 4)))
    assert_is_sharp(quadruple, 0, "decay", 2, rel=1e-3)
    pair = np.poly(np.linalg.eigvals(mode(2, 0.3)))
    assert_is_sharp(ct.ss(ct.tf(1, np.polymul(pair, pair))), 0, "damping", 0.3)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_repeated_poles_at_the_edge_of_a_band(dt):
    A = np.kron(np.eye(2), mode(2, 0.05)) + np.eye(4, k=2)
    sys = open_loop(expm(A * dt) if dt else A, dt)
    for band, is_met in [
        ((2.01, 9), True),
        ((1.99, 9), False),
        ((0, 1.99), True),
        ((0, 2.01), False),
    ]:
        assert proved(sys, 0, rs.pole_goal(damping=0.3, band=band)).met == is_met


def test_a_stiff_loop():
    A = block_diag(mode(1, 0.1), -1e11)
    A[2, 0], A[1, 2] = 1e11, 0.19  # the fast state follows the position, and softens the spring
    assert_is_sharp(open_loop(A), 0, "damping", 0.1 / 0.9)


def test_a_long_cascade_of_equal_modes():
    A = np.kron(np.eye(15), mode(2, 0.3)) + np.kron(np.eye(15, k=-1), [[0, 0], [4, 1]])
    assert_is_sharp(open_loop(A), 0, "damping", 0.3)


def test_poles_at_zero_and_on_the_negative_axis():
    A = block_diag(np.eye(3, k=1), 0.5, -0.25)
    sys, s = open_loop(A, 0.1), np.log(-0.25 + 0j) / 0.1
    assert_is_sharp(sys, 0, "decay", np.log(2) / 0.1)
    assert_is_sharp(sys, 0, "damping", -s.real / abs(s))
    assert_is_sharp(sys, 0, "decay", -s.real, band=(32, np.inf))
    fastest = proved(sys, 0, rs.pole_goal(max_frequency=1e3))
    assert (fastest.met, fastest.bound) == (False, np.inf)
    assert proved(open_loop(np.eye(3, k=1), True), 0, rs.pole_goal(decay=3)).met


def test_an_empty_band_and_plain_stability():
    sys = open_loop(mode(2, 0.1))
    assert proved(sys, 0, rs.pole_goal(decay=5, band=(3, 30))).met
    assert proved(sys, 0, rs.pole_goal(damping=0.9, band=(3, 30))).met
    stable = proved(sys, 0, rs.pole_goal())
    assert stable.met
    assert 0.195 < stable.bound < 0.2


def spring():
    k, c = rs.ureal("k", 4, percent=25), rs.ureal("c", 1, percent=20)
    return rs.uss([[0, 1], [-k, -c]], [[0], [1]], [[1, 0]], 0)


@pytest.mark.parametrize(
    ("kind", "true"), [("damping", 0.4 / 6**0.5), ("decay", 0.4), ("max_frequency", 6**0.5)]
)
def test_an_uncertain_spring(kind, true):
    assert_is_sharp(spring(), 1, kind, true)


@pytest.mark.parametrize("band", [(2.4, 9), (0.1, 2.05)])
def test_a_pole_that_only_some_parameters_bring_into_the_band(band):
    outcome = proved(spring(), 1, rs.pole_goal(damping=0.3, band=band))
    assert outcome.nominal == 1
    assert not outcome.met
    assert outcome.bound <= 0.4 / min(band[1], 6**0.5) <= outcome.attained * (1 + 1e-9) < 0.3


@pytest.mark.parametrize("constant", [False, True])
def test_a_block_counts_at_each_frozen_value(constant):
    sys = ct.ss(mode(2, 0.5), [[0], [1]], [[1, 0]], 0)
    blocks = [
        rs.Uncertainty([0, 1], [1, 0], rho=0.5, constant=True),
        rs.Uncertainty([0, 1], [0, 1], rho=0.2, constant=constant),
    ]
    outcome = assert_is_sharp(sys, 1, "damping", 0.9 / 5.5**0.5, unc=blocks)
    assert outcome.delta.diagonal().tolist() == ([-1, 1] if constant else [1, -1])


def test_a_remainder_of_sampling():
    sys = spring().sample(0.3)
    corners = [sys.subs(k=k, c=c).poles() for k, c in product((3, 5), (0.8, 1.2))]
    assert_is_sharp(sys, 0, "damping", figure(np.concatenate(corners), "damping", dt=0.3))


@pytest.mark.parametrize(
    ("kind", "band"), [("decay", None), ("damping", (0.5, 8)), ("damping", (8, 40))]
)
def test_a_late_scalar_loop_against_lambert(kind, band):
    a, k, longest = 0.5, 2.0, 0.5
    tau = np.linspace(1e-2, longest, 500)[:, None]
    poles = lambertw(-k * tau * np.exp(a * tau), np.arange(-6, 6)) / tau - a
    true = figure(poles.ravel(), kind, band)
    assert_is_sharp(ct.ss(-a, 1, 1, 0), k, kind, true, band, rel=2e-3, delay=longest)


def test_a_delay_of_many_turns():
    """Each turn of the phase has another gain, off the axis. The last is the worst."""
    tau, poles = np.linspace(0, 10, 400), np.full(400, -0.2 + 5j)
    for _ in range(30):  # Newton's method on s^2 + 0.4 s + 25 + 0.3 exp(-s tau)
        late = 0.3 * np.exp(-poles * tau)
        poles -= (poles**2 + 0.4 * poles + 25 + late) / (2 * poles + 0.4 - tau * late)
    sys = ct.ss(mode(5, 0.04), [[0], [1]], [[1, 0]], 0)
    assert_is_sharp(sys, 0.3, "decay", figure(poles, "decay"), rel=2e-3, delay=10)


@pytest.mark.parametrize(
    ("kind", "band", "longest", "gain", "spread"),
    [
        ("decay", None, 3, 0.15, 0),
        ("damping", (0.1, 50), 2, 0.15, 0.02),
        ("decay", None, 70, 0.01, 0),
    ],
)
def test_a_late_sampled_loop_against_its_polynomial(kind, band, longest, gain, spread):
    grid = product({0.9 - spread, 0.9 + spread}, range(longest + 1))
    poles = [np.roots(np.polyadd([1, -a, *[0] * late], [gain])) for a, late in grid]
    true = figure(np.concatenate(poles), kind, band, 0.1)
    unc = rs.Uncertainty(1, 1, rho=spread, constant=True)
    assert_is_sharp(ct.ss(0.9, 1, 1, 0, 0.1), gain, kind, true, band, delay=longest, unc=unc)


def test_no_link_is_late_by_a_fraction_of_a_sample():
    """On time or one sample late, the poles decay faster than the roots at half a sample."""
    A, B, C = np.array([[0, 0.8], [-0.8, 0]]), np.array([[0], [1]]), np.array([[1, 1.25]])
    late = np.block([[A, -0.1 * B], [C, np.zeros((1, 1))]])
    poles = np.append(np.linalg.eigvals(A - 0.1 * B @ C), np.linalg.eigvals(late))
    assert_is_sharp(ct.ss(A, B, C, 0, True), 0.1, "decay", figure(poles, "decay", dt=1), delay=1)


def test_a_late_loop_through_a_feedthrough():
    """Its fast poles tend to the line on which the loop's gain at infinity is one."""
    sys, true = ct.ss(-9, 1, -1, 1), np.log(1 / 0.4) / 0.5
    outcome = proved(sys, 0.4, rs.pole_goal(decay=true / 1.02), delay=0.5)
    assert outcome.attained == pytest.approx(true, rel=1e-5)
    assert true / 1.02 <= outcome.bound < true


def test_a_hidden_angle_is_exempt():
    """Two machines on a spring. The mode that stands in for their angle would be the slowest."""
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0.0]])
    sys = ct.ss(A, np.eye(4)[:, 2:], np.eye(4)[2:], 0)
    poles = np.linalg.eigvals(A - sys.B @ np.diag([1, 1.5]) @ sys.C)
    poles = poles[abs(poles) > 1e-9]
    for kind in ("decay", "damping", "max_frequency"):
        assert_is_sharp(sys, np.diag([1, 1.5]), kind, figure(poles, kind))
    # Its rate is the median of the others', which here lies between them.
    sys = ct.ss(np.diag([0, -1, -9]) + np.eye(3, k=1), [[0], [0], [1]], [[0, 1, 0]], 0)
    assert proved(sys, 0, rs.pole_goal(decay=8, band=(2, 8))).met


@pytest.mark.parametrize("seed", range(6))
def test_no_sample_contradicts_a_bound(seed):
    rng, dt = np.random.default_rng(seed), 0.2 * (seed % 2)
    kind, band = [("damping", (0.5, 4)), ("decay", None), ("max_frequency", None)][seed % 3]
    A = rng.standard_normal((4, 4))
    A -= (np.linalg.eigvals(A).real.max() + 0.7) * np.eye(4)
    A = expm(A * dt) if dt else A
    D, E = 0.2 * (dt or 1) * rng.standard_normal((2, 4, 2)), 0.3 * rng.standard_normal((2, 2, 4))
    blocks = [rs.Uncertainty(D[i], E[i], repeated=not i, constant=True) for i in (0, 1)]
    goal = rs.pole_goal(**{kind: 30 if kind == "max_frequency" else 0.01}, band=band)
    outcome = proved(open_loop(A, dt), 0, goal, blocks)
    sign, samples = -1 if kind == "max_frequency" else 1, []
    for _ in range(300):
        rotation = np.linalg.qr(rng.standard_normal((2, 2)))[0] * rng.choice([-1, 1], 2)
        changed = A + rng.choice([-1, 1, rng.uniform(-1, 1)]) * D[0] @ E[0] + D[1] @ rotation @ E[1]
        samples.append(sign * figure(np.linalg.eigvals(changed), kind, band, dt))
    assert outcome.met
    assert sign * outcome.bound <= min(samples)
    assert sign * outcome.attained <= min(samples) + 0.01 * abs(min(samples))


def test_a_witness_proves_no_more_than_it_did():
    proof = Proof(spring(), 1, rs.pole_goal(damping=0.16, band=(1, 15)))
    bound, (cells,) = proof.outcome.witness
    assert proof.checked((bound, [cells])) == bound
    assert proof.checked((0.17, [cells])) == 0
    fewer = replace(cells, cells=cells.cells[1:], multipliers=cells.multipliers[1:])
    gaps = [replace(cells, edges=edges) for edges in (cells.edges[1:], cells.edges[:-1])]
    for broken in (None, fewer, *gaps):
        assert proof.checked((bound, [broken])) == 0
    assert proof.checked((bound, [])) == 0


REGIONS = [
    region
    for step in (0, 0.4)
    for low, high in ((0, np.inf), (1, 5), (0.2, 9), (8.5, 30))
    for region in (Underdamped(low, high, step, 0.6), Slow(low, high, step, 3.0))
] + [Fast(low, np.inf, step) for low in (2, 10) for step in (0, 0.4)]


@pytest.mark.parametrize("region", REGIONS, ids=str)
def test_every_way_into_a_region_crosses_its_boundary(region):
    rng = np.random.default_rng(1)
    ends = -rng.uniform(0, 14, (2, 600)) + 1j * rng.uniform(0, min(region.nyquist, 35), (2, 600))
    ends = ends[:, region.holds(ends[0]) & ~region.holds(ends[1])]
    for _ in range(40):
        middle = ends.mean(axis=0)
        ends = np.where(region.holds(middle), [middle, ends[1]], [ends[0], middle])
    curves = region.boundary(closed=False)
    points = [c.at(np.linspace(c.start, min(c.end, 40), 2000)) for c in curves]
    for crossing in ends[0]:
        assert abs(np.concatenate(points) - crossing).min() < 0.02


@pytest.mark.parametrize("step", [0, 0.4])
def test_the_response_on_a_boundary_is_enclosed(step):
    rng = np.random.default_rng(2)
    A = real_schur(rng.standard_normal((5, 5)) - np.eye(5))[0]
    B, C, D = rng.standard_normal((5, 2)), rng.standard_normal((2, 5)), np.eye(2)
    for curve in Underdamped(0.7, np.inf, step, 0.6).boundary(closed=True):
        response = BoundaryResponse(Matrices(A, B, C, D).map(exact), [curve], step)
        edges = response.edges[:, 1]
        for piece, u in product(range(response.count), (0.3, 0.31, 0.33)):
            arc = response.arcs([piece], np.array([[0.3, 0.33]]))[0]
            t = edges[-1] / u
            if piece < len(edges) - 1:
                t = np.interp(u, [-1, 1], edges[piece : piece + 2])
            true = C @ np.linalg.solve(as_eigenvalues(curve.at(t), step) * np.eye(5) - A, B) + D
            x = (u - 0.3) / 0.03
            found = np.tensordot([(1 - x) ** 2, 2 * x * (1 - x), x**2], arc.mid, 1)
            assert (abs(found - true) <= arc.rad[0]).all()
            assert arc.rad.max() < 1e-4 * abs(true).max()


def test_a_goal_splits_into_its_conditions():
    parts = split_pole_goal(rs.pole_goal(decay=1, damping=0.2, max_frequency=9, band=(1, 5)))
    assert parts == [
        rs.PoleGoal(damping=0.2, band=(1, 5), name="damping from 1 to 5 rad/s"),
        rs.PoleGoal(decay=1, band=(1, 5), name="decay from 1 to 5 rad/s"),
        rs.PoleGoal(max_frequency=9, name="pole frequency"),
    ]
    named = split_pole_goal(rs.pole_goal(decay=1, damping=0.2, name="sway"))
    assert [part.name for part in named] == ["sway: damping", "sway: decay"]
    assert split_pole_goal(rs.pole_goal()) == [rs.pole_goal()]
