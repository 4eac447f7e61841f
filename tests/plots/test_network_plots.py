"""The plots of a design show its delays, its lost links, and the worst case that is attained."""

import control as ct
import numpy as np
import pytest

import robsparse as rs

K_REF = np.array([[1.0, 0.5]])


@pytest.fixture(scope="module", params=[(0, 0.4), (0.2, 2), (0, None)], ids=str)
def networked(request):
    dt, delay = request.param
    plant = rs.uss([[0, 1], [-rs.ureal("k", 1, percent=10), -1]], [[0], [1]], np.eye(2), 0)
    plant = plant.sample(dt) if dt else plant
    options = {"survive": [[False, True]], "delay": delay, "lambda1": 0, "effort": 0, "tol": 0.2}
    return plant, (delay or 0) * (dt or 1), rs.sparsify(plant, K_REF, nnz=2, **options)


def by_sampling(plant, longest, K):
    """The peak deviation over a grid of cases, with exact delays."""
    omega = np.geomspace(0.01, 10, 400)
    points = np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega

    def loop(sys, gains):
        G = sys(points)[:, 0]
        return G / (1 + (gains * G).sum(axis=0))

    wanted, peaks = loop(plant.nominal, K_REF.T), []
    for k in (0.9, 1, 1.1):
        for *shares, lost in np.ndindex(3, 3, 2):
            gains = (K * [1, lost]).T * np.exp(-0.5j * longest * np.outer(shares, omega))
            peaks.append(np.linalg.norm(loop(plant.subs(k=k), gains) - wanted, axis=0).max())
    return max(peaks)


def test_samples_reach_the_worst_case(networked):
    plant, longest, design = networked
    plot = rs.samples_plot(design, samples=6)
    *samples, worst, bound, _ = (max(line.get_ydata()) for line in plot.lines[0, 1])
    assert worst == pytest.approx(by_sampling(plant, longest, design.K), rel=0.01)
    assert len(samples) == 5
    assert max(samples) <= 1.001 * worst <= 1.002 * bound
    words = plot.legend[0, 1].get_texts()[0].get_text()
    assert "lost links" in words
    assert ("delays" in words) == bool(longest)


@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_the_parameter_curve_reaches_the_worst_case(networked, norm):
    _, longest, design = networked
    plot = rs.parameter_plot(design, norm=norm, points=5)
    curve, _, star = (max(line.get_ydata()) for line in plot.lines[0, 0])
    attained = design.r2_attained if norm == "h2" else design.rinf_attained
    assert [curve, star] == pytest.approx([100 * attained] * 2, rel=0.01)
    title = plot.axes[0, 0].get_title("left")
    assert "lost" in title
    assert ("delays" in title) == bool(longest)


def test_a_design_with_lost_links_alone_has_samples():
    sys = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    design = rs.sparsify(sys, K_REF, nnz=2, survive=True, lambda1=0, effort=0)
    *_, worst, bound, _ = (max(line.get_ydata()) for line in rs.samples_plot(design).lines[0, 1])
    assert worst == pytest.approx(bound, rel=0.01)
