"""Disk margins, against closed forms and scalings on a grid of frequencies."""

from itertools import product

import control as ct
import numpy as np
import pytest
from one_proof import Proof, proved
from scipy.optimize import brentq
from true_loops import on_edge, response

import robsparse as rs

ROOM = 1.005  # what the search leaves
OMEGA = np.append(0, np.geomspace(1e-2, 1e3, 4000))


def goal_of(disk, at="inputs"):
    return rs.margin_goal(phase_deg=np.degrees(2 * np.arctan(disk / 2)), at=at)


def disk_of(L):
    """From a loop's responses. For one or two loops, mu is the least norm over the scalings."""
    M = np.linalg.inv(np.eye(L.shape[1]) + L) - np.eye(L.shape[1]) / 2
    if L.shape[1] == 2:  # the norm is least where the entries off the diagonal are equally large
        ratio = np.sqrt(abs(M[:, 1, 0] / M[:, 0, 1]))
        M[:, 0, 1] *= ratio
        M[:, 1, 0] /= ratio
    return 1 / np.linalg.norm(M, 2, axis=(1, 2)).max()


def assert_is_sharp(sys, K, true, at="inputs", **options):
    """A disk just inside the true one is proved, and one just beyond it is not."""
    inside = proved(sys, K, goal_of(true / ROOM, at), **options)
    assert inside.met
    assert inside.attained == pytest.approx(true, rel=5e-4)
    assert inside.bound <= true
    beyond = proved(sys, K, goal_of(true * ROOM, at), **options)
    assert not beyond.met
    assert true / 1.1 <= beyond.bound <= true
    return inside


@pytest.mark.parametrize(("rate", "gain"), [(1, 1), (1e4, 1e-5)])
def test_one_loop_against_python_control(rate, gain):
    true = ct.disk_margins(ct.tf(25, [1, 10, 10, 10]), OMEGA)[0]
    A, B, C, D = ct.ssdata(ct.tf(25, [1, 10, 10, 10]))
    outcome = assert_is_sharp(ct.ss(rate * A, rate * B, gain * C, D), 1 / gain, true)
    assert outcome.nominal == outcome.attained


def test_closed_forms():
    assert_is_sharp(ct.ss(0, 1, 1, 0), 3, 2)  # an integrator bears any gain, and 90 degrees
    assert_is_sharp(ct.ss(1, 1, 1, 0), 3, 1)  # the gain may fall to a third
    assert_is_sharp(ct.ss(1, 1, 1, 0, True), 0.5, 1.2)  # it may rise fourfold


@pytest.mark.parametrize(("seed", "at"), list(product(range(3), ["inputs", "outputs"])))
def test_two_loops_at_once(seed, at):
    rng = np.random.default_rng(seed)
    sys = ct.ss(
        rng.standard_normal((4, 4)) - 3 * np.eye(4),
        *rng.standard_normal((1, 4, 2)),
        np.eye(2, 4),
        0,
    )
    sys, K = sys.sample(0.1) if seed == 2 else sys, rng.standard_normal((2, 2))
    P = response(sys, on_edge(OMEGA, sys.dt))
    assert_is_sharp(sys, K, disk_of(K @ P if at == "inputs" else P @ K), at)


def test_a_spinning_satellite_is_fragile_only_with_both_loops():
    sys = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    true = disk_of(response(sys, 1j * OMEGA))
    assert true == pytest.approx(0.0997, abs=1e-4)
    assert_is_sharp(sys, np.eye(2), true)


@pytest.mark.parametrize("longest", [0, 0.1])
def test_parameters_and_a_delay(longest):
    k, c = rs.ureal("k", 4, percent=25), rs.ureal("c", 1, percent=20)
    sys, s = rs.uss([[0, 1], [-k, -c]], [[0], [1]], [[1, 0]], 0), 1j * OMEGA[:, None, None]
    grid = product(np.linspace(3, 5, 5), (0.8, 1.2), np.linspace(0, longest, 3))
    true = min(disk_of(2 * np.exp(-s * tau) / (s**2 + c * s + k)) for k, c, tau in grid)
    outcome = assert_is_sharp(sys, 2, true, delay=longest or None)
    assert outcome.nominal == pytest.approx(disk_of(2 / (s**2 + s + 4)), rel=1e-4)


def test_a_block_that_varies_gets_one_multiplier_for_all_frequencies():
    sys, s = ct.ss([[0, 1], [-4, -1]], [[0], [1]], [[1, 0]], 0), 1j * OMEGA[:, None, None]
    block = {"D": [0, 1], "EA": [1, 0], "rho": 0.8}
    frozen = min(disk_of(2 / (s**2 + s + k)) for k in (3.2, 4.8))
    assert_is_sharp(sys, 2, frozen, unc=rs.Uncertainty(**block, constant=True))
    varying = proved(sys, 2, goal_of(frozen / ROOM), rs.Uncertainty(**block))
    assert varying.attained == pytest.approx(frozen, rel=1e-3)
    assert not varying.met
    # By the small-gain theorem, the block must be small beside the loop under every factor.
    circle, near = np.exp(2j * np.pi * np.arange(120) / 120), s[(abs(s) > 1) & (abs(s) < 4), None]

    def load(disk):
        factor = (2 + disk * circle) / (2 - disk * circle)
        return 0.8 * abs(1 / (near**2 + near + 4 + 2 * factor)).max()

    true = brentq(lambda disk: load(disk) - 1, 0, frozen / ROOM)
    assert true / 2 < varying.bound < true
    assert proved(sys, 2, goal_of(true / ROOM), rs.Uncertainty(**block)).met


def test_a_block_on_the_controls():
    s = 1j * OMEGA[:, None, None]
    true = min(disk_of(3 * b / (s - 1)) for b in (0.8, 1.2))
    assert_is_sharp(ct.ss(1, 1, 1, 0), 3, true, unc=rs.Uncertainty(1, EB=1, rho=0.2, constant=True))


def test_a_witness_proves_no_more_than_it_did():
    proof = Proof(ct.ss(1, 1, 1, 0), 3, goal_of(0.9))
    disk, cells = proof.outcome.witness
    assert 0.98 < proof.checked((disk, cells)) == disk < 1
    assert proof.checked((1.001, cells)) == 0
    assert proof.checked(None) == 0
