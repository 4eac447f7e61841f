import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robsparse as rs


@pytest.fixture(scope="module")
def plotters(three, design):
    net, sys, K, unc = three
    quick = {"lambda1": 0, "effort": 0}
    functions = ["sparsity", "link_graph", "sigma", "schatten", "samples", "convergence"]
    return [
        *(lambda ax, name=name: getattr(rs, f"{name}_plot")(design, ax=ax) for name in functions),
        lambda ax: rs.link_map_plot(net, ax=ax),
        lambda ax: design.plot(ax=ax),
        lambda ax: rs.tradeoff(sys, K, unc, nnz=[2, 9], **quick).plot(ax=ax),
        lambda ax: rs.link_study(net, K, 0.3, links=[(30, 31)], nnz=4, **quick).plot(ax=ax),
        lambda ax: rs.radius_study(net, K, [(30, 31)], [0, 0.3], nnz=4, **quick).plot(ax=ax),
    ]


def test_every_plot_draws_where_it_is_told_and_never_shows(plotters, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    for plotter in plotters:
        plot = plotter(None)
        assert isinstance(plot, ct.ControlPlot)
        plot.figure.canvas.draw()
        last = plot.axes[0, -1]
        assert (last.get_xlabel() and last.get_ylabel()) or not last.axison
        plt.close("all")
        figure, ax = plt.subplots()
        assert plotter(ax).axes[0, 0] is ax
        assert plt.get_fignums() == [figure.number]
        plt.close("all")


def test_singular_values_and_schatten_norm():
    sys, omega = ct.ss(-np.diag([1, 2, 4]), np.eye(3), np.eye(3), 0), np.array([0.1, 1, 10])
    gains = 1 / np.hypot(omega, np.array([[1], [2], [4]]))
    for given, frequencies in ((sys, omega), ([ct.frequency_response(sys, omega)], None)):
        largest, smallest = rs.sigma_plot(given, frequencies).lines[0, 0]
        np.testing.assert_allclose([largest.get_ydata(), smallest.get_ydata()], gains[[0, 2]])
        (line,) = rs.schatten_plot(given, frequencies).lines[0, 0]
        np.testing.assert_allclose(line.get_ydata(), np.linalg.norm(gains, axis=0))


def test_local_entries_follow_names_or_nodes():
    K = [[1, 0], [1, 0]]

    def local(*args, **options):
        return rs.sparsity_plot(*args, **options).lines[0, 0][0].get_xydata().tolist()

    assert local(K) == [[0, 0]]
    assert local(K, nodes=[1, 0]) == [[0, 1]]
    assert local(ct.ss([], [], [], K, inputs=["p_b", "p_a"], outputs=["f_a", "f_b"])) == [[0, 1]]
    with pytest.raises(ValueError, match="nodes"):
        rs.link_graph_plot(np.ones((2, 3)))


def test_sampled_deviations_lie_under_the_bound(design):
    *samples, bound, nominal = rs.samples_plot(design, samples=8).lines[0, 1]
    assert len(samples) == 8
    peak = max(line.get_ydata().max() for line in samples)
    assert 0.5 * design.hinf_bound < peak <= design.hinf_bound == bound.get_ydata()[0]
    assert nominal.get_ydata().max() <= peak


@pytest.mark.parametrize("plot", [rs.sigma_plot, rs.schatten_plot])
def test_a_label_may_start_with_an_underscore(plot):
    sys = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, name="_own")
    ax = plot({"_key": sys, "plain": sys}).axes[0, 0]
    plot(sys, ax=ax)
    texts = plot(sys, label="_given", ax=ax).legend[0, 0].get_texts()
    assert [text.get_text() for text in texts] == ["_key", "plain", "_own", "_given"]


def test_a_sampled_response_ends_at_the_nyquist_frequency():
    sys = ct.ss(ct.tf(1, [1, 0.04, 1])).sample(0.5)
    omega, gains = rs.sigma_plot(sys).lines[0, 0][0].get_data()
    assert omega.max() == pytest.approx(np.pi / 0.5, rel=0.01)
    assert gains.max() == pytest.approx(ct.linfnorm(sys)[0], rel=0.01)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_plots_of_a_design_with_parameters(dt):
    k, c = rs.ureal("k", 1, percent=30), rs.ureal("c", 1, percent=10)
    plant = rs.uss([[0, 1], [-k, -c]], [[0], [1]], np.eye(2), 0)
    design = rs.sparsify(plant.sample(dt) if dt else plant, [[1, 1]], nnz=1, effort=0, tol=0.2)
    deviation, *_ = rs.parameter_plot(design, "k", points=5).lines[0, 0]
    assert deviation.get_ydata().max() == pytest.approx(100 * design.r2_attained, rel=1e-3)
    assert (
        rs.parameter_plot(design, ["c", "k"], norm="hinf", points=3).axes[0, 0].get_ylabel() == "k"
    )
    samples = rs.samples_plot(design, samples=4).lines[0, 1]
    assert max(max(line.get_ydata()) for line in samples) == design.hinf_bound
    with pytest.raises(ValueError, match="parameters"):
        rs.parameter_plot(design, "m")


def test_failures_are_drawn_worst_first(three, design):
    failures = rs.link_failures(three[1], design.K, three[2])
    ax = failures.plot().axes[0, 0]
    assert [text.get_text() for text in ax.get_yticklabels()] == list(failures.links)
    assert ax.patches[0].get_width() == pytest.approx(100 * failures.r2.max())


def test_a_controller_shows_its_four_blocks():
    ax = rs.sparsity_plot(ct.ss(-1, [[1, 0]], 1, [[0, 2]])).axes[0, 0]
    assert [text.get_text() for text in ax.texts] == ["Ak", "Bk", "Ck", "Dk"]
