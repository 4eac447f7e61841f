"""Designs, links and sizes as arguments of the functions that search for a worst case."""

import control as ct
import numpy as np
import pytest

import robsparse as rs

PLANT = ct.ss([[-1, 0.5], [0.3, 0.2]], np.eye(2), np.eye(2), 0)
K_REF = np.array([[1.0, 0.4], [0.6, 2.0]])
K = np.array([[1.2, 0.0], [0.9, 1.8]])


@pytest.mark.parametrize(
    "options",
    [{}, {"groups": "sensors"}, {"groups": [[-1, 0], [0, 1]]}],
    ids=["entries", "sensors", "labels"],
)
def test_a_design_alone_has_the_delay_margin_of_its_parts(options):
    unc = rs.Uncertainty([[1], [0]], [[0, 1]], rho=0.1)
    design = rs.sparsify(PLANT, -K_REF, unc, sign=1, nnz=2, lambda1=0, tol=0.2, **options)
    alone = rs.delay_margin(design, tol=0.2)
    parts = rs.delay_margin(PLANT, design.K, unc, sign=1, groups=options.get("groups"), tol=0.2)
    assert alone.upper == pytest.approx(parts.upper)
    assert alone.parameters.keys() == parts.parameters.keys()
    assert 0 < alone.lower < alone.upper and alone.verify()
    with pytest.raises(TypeError, match="its own unc"):
        rs.delay_margin(design, unc=unc)


def test_a_plant_alone_is_refused():
    with pytest.raises(TypeError, match="K is missing"):
        rs.delay_margin(PLANT)


def test_a_system_too_large_for_memory_is_refused():
    sys = ct.ss(-1, 1, 1, 0)
    sys.nstates = 5300  # the refusal must come before any matrix is read
    calls = {rs.robstab: (), rs.wcgain: (), rs.delay_margin: (1,), rs.worst_case: (1, 1)}
    for function, gains in calls.items():
        with pytest.raises(ValueError, match=r"5300 states.*max_memory"):
            function(sys, *gains)
        with pytest.raises(ValueError, match="max_memory"):
            function(ct.ss(-1, 1, 1, 0), *gains, max_memory=1e6)


def peak_deviation(gain, delays, dt):
    """From the exact response, with each entry late by its own delay."""
    plant = PLANT.sample(dt) if dt else PLANT
    omega = np.linspace(0, np.pi / dt if dt else 30, 3000)[:, None, None]
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    late = gain * np.exp(-1j * omega * delays * (dt or 1))
    S, S_ref = (
        np.linalg.solve(points * np.eye(2) - plant.A + plant.B @ each, plant.B[None])
        for each in (late, K_REF)
    )
    peaks = [np.linalg.norm(M, 2, axis=(1, 2)).max() for M in (S - S_ref, S_ref)]
    return peaks[0] / peaks[1]


@pytest.mark.parametrize(("dt", "delay"), [(0, 0.3), (0.1, 2)])
def test_the_worst_delays_and_the_lost_link_attain_the_figure(dt, delay):
    plant, fallible = PLANT.sample(dt) if dt else PLANT, [[True, False], [True, False]]
    worst = rs.worst_case(plant, K, K_REF, delay=delay, survive=fallible)
    names = np.array([[f"u[{i}] from y[{j}]" for j in range(2)] for i in range(2)])
    delays = np.vectorize(lambda name: worst.delays_hinf.get(name, 0.0))(names)
    assert worst.stable and worst.lost_hinf == "u[0] from y[0]" and delays.max() == delay
    left = np.where(names == worst.lost_hinf, 0, K)
    assert worst.rinf == pytest.approx(peak_deviation(left, delays, dt), rel=1e-3)
    assert "without the link u[0] from y[0]" in str(worst)
    assert worst.to_dict()["delays_hinf"].max() == delay


def test_it_names_the_loss_or_the_delay_that_destabilises():
    lost = rs.worst_case(PLANT, K, K_REF, survive=True, groups="actuators")
    assert not lost.stable and lost.lost_h2 == "u[1] from y[0] and y[1]"
    late = rs.worst_case(ct.ss(0, 1, 1, 0), 2, 2, delay=0.8)
    assert not late.stable and late.delays_hinf == {"u[0] from y[0]": 0.8}
