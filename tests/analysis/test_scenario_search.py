"""The one worst-case search on measures with known worst points, and the one delay line."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import robsparse as rs
from robsparse._analysis.worst.search import (
    TO_CORNER,
    Persistence,
    Sample,
    Scenario,
    Slopes,
    Unstable,
    WorstCaseSearch,
)
from robsparse._models.scaled.channels import NO_CHANNELS, Channels, whole_block
from robsparse._models.scaled.perturbations import Deltas
from robsparse._models.uncertain.uncertainty import Block
from robsparse._numerics.matrices.state_space import Matrices
from robsparse._numerics.systems.delays import DelayLine

NO_DELAYS = np.zeros(0)
STEPS = pytest.mark.parametrize("steps", [Persistence(), Persistence(first_step=TO_CORNER)])


def numbers(count):
    """Diagonal perturbations with entries in [-1, 1]."""
    block = Block(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), 1.0, True)
    own = np.arange(count)
    return Deltas(Channels(own, own, own, np.ones(count), (block,) * count))


def at(*values, lost=-1):
    return Scenario(np.diag(np.array(values, float)), NO_DELAYS, lost)


def quadratic(H, g, offset=0.0):
    """x' H x / 2 + g' x + offset, of the diagonal x."""

    def measure(scenario):
        x = np.diag(scenario.delta)
        return Sample(x @ H @ x / 2 + g @ x + offset, lambda: Slopes(np.diag(H @ x + g)))

    return measure


@STEPS
@pytest.mark.parametrize("offset", [-5.0, 0.0, 5.0])
def test_it_finds_a_peak_inside_one_range_and_at_the_end_of_another(steps, offset):
    measure = quadratic(-2 * np.eye(2), 2 * np.array([0.3, -1.7]), offset)
    worst = WorstCaseSearch(numbers(2), measure, steps).ascend(at(0, 0, lost=3))
    np.testing.assert_allclose(np.diag(worst.delta), [0.3, -1], atol=2e-3)
    assert worst.lost == 3


@STEPS
def test_a_linear_measure_of_a_matrix_block_reaches_the_nuclear_norm(steps):
    G = np.random.default_rng(0).standard_normal((3, 4))
    search = WorstCaseSearch(
        Deltas(whole_block(3, 4), 0.5),
        lambda scenario: Sample(np.vdot(G, scenario.delta), lambda: Slopes(G)),
        steps,
    )
    worst = search.run([Scenario(0 * G, NO_DELAYS)], ascents=1)
    assert search.value(worst) == pytest.approx(0.5 * np.linalg.norm(G, "nuc"))
    assert np.linalg.norm(worst.delta, 2) == pytest.approx(0.5)


def test_flips_leave_a_corner_that_is_only_a_local_maximum():
    g, start = np.array([0.1, -0.2, 0.3, -0.1]), at(-1, 1, -1, -1)
    search = WorstCaseSearch(numbers(4), quadratic(np.eye(4), g))
    assert search.ascend(start) is start
    assert np.diag(search.run([start], ascents=1).delta).tolist() == np.sign(g).tolist()
    assert search.value(search.worst) == pytest.approx(2 + abs(g).sum())


def test_a_long_step_takes_each_delay_to_its_worse_end():
    slopes = np.array([1.0, -2.0, 0.0])

    def measure(scenario):
        return Sample(slopes @ scenario.delays, lambda: Slopes(scenario.delta, slopes))

    search = WorstCaseSearch(Deltas(NO_CHANNELS), measure, Persistence(first_step=TO_CORNER))
    assert search.ascend(Scenario(np.zeros((0, 0)), np.full(3, 0.5))).delays.tolist() == [1, 0, 0.5]


@pytest.mark.parametrize(("trials", "reached"), [(9, [0, 0.5, 1]), (1, [0, 1, 1])])
def test_a_sweep_finds_the_worst_delays_without_a_gradient(trials, reached):
    search = WorstCaseSearch(
        Deltas(NO_CHANNELS), lambda scenario: Sample(-abs(scenario.delays - [0, 0.4, 1]).sum())
    )
    moves = [(link, share) for share in (0, 0.5, 1) for link in range(3)]
    start = Scenario(np.zeros((0, 0)), np.ones(3))
    assert search.sweep_delays(start, moves, trials).delays.tolist() == reached
    assert start.delays.all()


def test_nothing_is_measured_twice_and_starts_need_no_gradient():
    measured, differentiated = [], []

    def measure(scenario):
        measured.append(scenario.delta.item())
        return Sample(measured[-1], lambda: differentiated.append(scenario.delta.item()))

    WorstCaseSearch(numbers(1), measure).run([at(0.5), at(-1), at(0.5), at(0)], 1, flipped=0)
    assert (measured, differentiated) == ([0.5, -1, 0], [0.5])


def test_an_instability_ends_the_search_and_names_its_scenario():
    def measure(scenario):
        if scenario.delta.item() > 0.9:
            raise Unstable(scenario.delta, scenario.delays)
        return quadratic(np.zeros((1, 1)), np.ones(1))(scenario)

    with pytest.raises(Unstable) as caught:
        WorstCaseSearch(numbers(1), measure).run([at(0)], ascents=1)
    assert caught.value.delta.item() == 1


def response(system, s):
    A, B, C, D = system
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


@pytest.mark.parametrize(("step", "error"), [(0.0, 1e-3), (0.1, 1e-12)])
def test_the_delay_line_makes_each_entry_late_by_its_own_delay(step, error):
    rng, omega = np.random.default_rng(0), 1.5
    plant = Matrices(
        -np.eye(2), *(rng.standard_normal(shape) for shape in [(2, 4), (2, 2), (2, 4)])
    )
    K = rng.standard_normal((3, 2))
    longest = np.array([[0.4, 0.2], [0, 0], [0, 0.6]])
    delays = np.array([[0.4, 0.1], [0, 0], [0, 0.3]])
    line = DelayLine(longest, bandwidth=10, step=step, most=8)
    s = (np.exp(1j * omega * step) - 1) / step if step else 1j * omega
    found = response(line.before(plant), s)[:, 1:] @ (K[line.rows] * line.taps(delays))
    exact = response(plant, s)[:, 1:] @ (K * np.exp(-1j * omega * delays))
    np.testing.assert_allclose(found, exact, atol=error)


@pytest.mark.parametrize("rho", [0, 1e-9])
def test_a_tiny_change_of_a_stiff_ringing_loop_is_not_magnified(rho):
    rng = np.random.default_rng(0)
    modes = [[[-0.01 * w, w], [-w, -0.01 * w]] for w in np.geomspace(2, 4e4, 12)]
    A, B = block_diag(*modes), rng.standard_normal((24, 2)) * np.geomspace(1e3, 1e-3, 24)[:, None]
    plant = ct.ss(A, B, np.eye(24), 0)
    K_ref = ct.lqr(plant, np.eye(24), np.eye(2))[0]
    K = K_ref * (abs(K_ref) > np.median(abs(K_ref)))
    unc = rs.Uncertainty(B[:, 0], EB=[1, 0], rho=rho)
    proof, worst = rs.certify(plant, K, K_ref, unc), rs.worst_case(plant, K, K_ref, unc)
    assert 0.999 * proof.r2 <= worst.r2 <= 1.001 * proof.r2_bound
    assert 0.999 * proof.rinf <= worst.rinf <= 1.001 * proof.rinf_bound
