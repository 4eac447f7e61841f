"""Models from `control.linearize`: its noise is accepted, and covered."""

import itertools

import control as ct
import numpy as np
import pytest
from helpers import norms

import robsparse as rs


def car(drag, mass=1500.0, spring=0.0, speed=20.0, hill=False):
    """Position and speed, with inputs [slope,] force."""

    def motion(t, x, u, params):
        slope = u[0] if hill else 0.0
        force = u[-1] - drag * x[1] ** 2 - spring * x[0]
        return [x[1], force / mass - 9.81 * np.sin(slope)]

    model = ct.nlsys(motion, None, states=2, inputs=1 + hill, outputs=2)
    return ct.linearize(model, [3.0, speed], [0.01] * hill + [drag * speed**2])


K = np.array([[100.0, 900]])


@pytest.mark.parametrize("speed", [20.0, 3e4])
def test_noisy_states_are_fed_back_as_the_outputs_that_they_are(speed):
    sys = car(1e-3, speed=speed)
    assert not np.array_equal(sys.C, np.eye(2))
    design = rs.sparsify(sys, K, nnz=2, effort=0)
    assert np.array_equal(design.plant.C, sys.C)
    deviation = norms(ct.feedback(sys, 0.8 * K) - ct.feedback(sys, K))
    certificate = rs.certify(sys, 0.8 * K, K)
    assert certificate.h2_bound == rs.certify(sys, 0.8 * K, K, feedback="output").h2_bound
    assert (certificate.h2_bound, certificate.hinf_bound) == pytest.approx(deviation, rel=1e-5)


@pytest.mark.parametrize("C", [[[1.001, 0], [0, 1]], [[1, 1e-5], [0, 1]]])
def test_outputs_that_are_not_the_states_are_still_asked_about(C):
    with pytest.raises(ValueError, match="feedback="):
        rs.certify(ct.ss(-np.eye(2), [[1], [1]], C, 0), K, K)


def assert_covered(build, nominal, spread, sys, unc, count=200):
    """Each rebuilt [A Bu] is the nominal one plus admissible blocks."""

    def reads(block):
        rows = block.shape[1]
        EA = np.zeros((rows, sys.nstates)) if block.EA is None else block.EA
        return np.hstack([EA, np.zeros((rows, 1)) if block.EB is None else block.EB])

    *own, noise = unc
    assert [block.name for block in unc] == [*spread, "noise"]
    corners = itertools.product([-1, 1], repeat=len(own))
    for moves in [*corners, *np.random.default_rng(5).uniform(-1, 1, (count, len(own)))]:
        changes = {block.name: x * block.rho for block, x in zip(own, moves, strict=True)}
        moved = build(**{name: nominal[name] + changes.get(name, 0) for name in nominal})
        left = np.hstack([moved.A - sys.A, (moved.B - sys.B)[:, -1:]])
        left -= sum(changes[block.name] * block.D @ reads(block) for block in own)
        delta = np.linalg.pinv(noise.D) @ left @ np.linalg.pinv(reads(noise))
        np.testing.assert_allclose(noise.D @ delta @ reads(noise), left, atol=1e-15)
        assert np.linalg.norm(delta, 2) <= noise.rho


@pytest.mark.parametrize("speed", [5.0, 20.0, 70.0])
@pytest.mark.parametrize("spread", [{"drag": 0.1}, {"drag": 0.1, "spring": 10}])
def test_the_blocks_cover_the_noise_and_cost_next_to_nothing(spread, speed):
    nominal = {"drag": 0.4, "spring": 50.0, "speed": speed}
    sys, unc = rs.uncertain_parameters(car, nominal, spread)
    assert [block.shape for block in unc[:-1]] == [(1, 1)] * len(spread)
    np.testing.assert_allclose((unc[0].D @ unc[0].EA)[1], [0, -2 * speed / 1500], atol=1e-7)
    assert_covered(car, nominal, spread, sys, unc)
    with_noise, without = (rs.certify(sys, 0.9 * K, K, blocks) for blocks in (unc, unc[:-1]))
    assert with_noise.h2_bound == pytest.approx(without.h2_bound, rel=1e-3)
    assert with_noise.hinf_bound == pytest.approx(without.hinf_bound, rel=1e-3)
    for drag in (0.3, 0.5):
        rebuilt = ct.feedback(car(**nominal | {"drag": drag}), 0.9 * K)
        h2, hinf = norms(rebuilt - ct.feedback(sys, K))
        assert h2 <= with_noise.h2_bound
        assert hinf <= with_noise.hinf_bound


@pytest.mark.parametrize(
    "pole", [lambda a, b: -3 + a + b + 1e-6 * a**2, lambda a, b: -3 + a + b + 1e-10 * a * b]
)
def test_slight_curvature_is_covered_too(pole):
    def build(a, b):
        return ct.ss(pole(a, b), 1, 1, 0)

    nominal, spread = {"a": 0, "b": 0}, {"a": 1, "b": 0.5}
    assert_covered(build, nominal, spread, *rs.uncertain_parameters(build, nominal, spread))


def test_noise_does_not_hide_true_curvature():
    with pytest.raises(ValueError, match="not affine in parameter 'mass'"):
        rs.uncertain_parameters(car, {"drag": 0.4, "mass": 1500}, {"mass": 100})


def test_noise_that_no_block_can_cover_is_pointed_out():
    def build(drag):
        return car(drag, hill=True)

    with pytest.warns(UserWarning, match="disturbances' columns of B.*nominal values"):
        sys, unc = rs.uncertain_parameters(build, {"drag": 0.4}, {"drag": 0.1}, ncon=1)
    assert_covered(build, {"drag": 0.4}, {"drag": 0.1}, sys, unc)
