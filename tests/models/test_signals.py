"""Choosing signals by name, names that python-control allows, and wiring a design."""

import control as ct
import numpy as np
import pytest
from helpers import norms, stable_matrix

import robsparse as rs
from robsparse._analysis.certify import certificate_of
from robsparse._analysis.scaled_loop import scaled_loop
from robsparse._models.plants.partition import Partition
from robsparse._models.plants.plant import Wiring, make_plant
from robsparse._numerics.support.runtime import numerics
from robsparse._results.design import make_design

RNG = np.random.default_rng(0)
A, B, C = stable_matrix(RNG, 3, 1.0), RNG.standard_normal((3, 3)), RNG.standard_normal((3, 3))
SYS = ct.ss(A, B, C, 0, states=["p", "q", "r"], inputs=["V", "load", "W"], outputs=list("abc"))


def design_for(sys, K, K_ref, unc=None, sign=-1, feedback=None, controls=None, measurements=None):
    plant = make_plant(sys, K_ref, unc, Wiring(sign, feedback, controls, measurements))
    K = plant.gain(K)
    with numerics():
        certificate = certificate_of(scaled_loop(plant), K)
    return make_design(plant, K, certificate, [], True, "")


CHOICES = [
    ({"controls": "V", "measurements": "a"}, [1, 2], [0], [1, 2], [0]),
    ({"controls": 0, "measurements": [-1, 0]}, [1, 2], [0], [1], [2, 0]),
    ({"controls": ["W", 0], "measurements": np.array(["b"])}, [1], [2, 0], [0, 2], [1]),
    ({"controls": np.array([[2.0, 1]])}, [0], [2, 1], [0], [1, 2]),
    ({"measurements": slice(2)}, [0, 1], [2], [2], [0, 1]),
    (
        {"controls": (2, 0, 1), "measurements": list("cab")},
        [0, 1, 2],
        [2, 0, 1],
        [0, 1, 2],
        [2, 0, 1],
    ),
    (
        {"controls": "V", "measurements": ["r", "p"], "feedback": "state"},
        [1, 2],
        [0],
        [0, 1, 2],
        [2, 0],
    ),
    ({"controls": "V", "feedback": "state"}, [1, 2], [0], [0, 1, 2], [0, 1, 2]),
]


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("options", "d", "u", "z", "y"), CHOICES)
def test_chosen_signals_give_that_loop_and_a_plant_to_wire(options, d, u, z, y, sign):
    states = "feedback" in options
    K_ref = 0.05 * np.arange(1, len(u) * len(y) + 1).reshape(len(u), len(y)) / len(u) / len(y)
    K, Cy = K_ref * np.eye(*K_ref.shape) / 2, (np.eye(3) if states else C)[y]
    design = design_for(SYS, K, K_ref.squeeze(), sign=sign, **options)
    assert design._plant.partition == Partition(*map(tuple, (d, u, z, y)), states)
    loop, reference = (ct.ss(A + sign * B[:, u] @ G @ Cy, B[:, d], C[z], 0) for G in (K, K_ref))
    assert (design.h2_bound, design.hinf_bound) == pytest.approx(norms(loop - reference), rel=1e-4)
    source = (SYS.state_labels if states else SYS.output_labels)[y[0]]
    assert design.links[0] == f"{SYS.input_labels[u[0]]} from {source}"
    assert_connects(design, loop.A)


def assert_connects(design, expected):
    plant = design.plant
    fed_back = ct.feedback(plant, design.controller, design.sign)
    wired = ct.interconnect(
        [plant, design.control_law], inputs=plant.input_labels, outputs=plant.output_labels
    )
    for loop in (fed_back, wired, design.closed_loop):
        np.testing.assert_allclose(loop.A, expected, atol=1e-8)
    np.testing.assert_allclose(wired.B, fed_back.B, atol=1e-8)


def test_the_partition_is_printed():
    design = design_for(SYS, 0.01, 0.02, controls="V", measurements="c")
    assert "\n  controls: V; measurements: c; d: load, W; z: a, b\n" in repr(design)
    line = "controls: V ... W (3); measurements: a ... c (3); d: at the controls; z: as measured"
    assert line in repr(design_for(SYS, 0 * A, 0 * A, feedback="output"))


def test_a_base_name_stands_for_its_numbered_signals():
    sys = ct.ss(SYS, inputs=["f[0]", "f[1]", "wind"])
    assert make_plant(sys, [0, 0], None, Wiring(-1, None, "f")).partition.u == (0, 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"controls": "v"}, ValueError, "controls names 'v'.*V, load, W"),
        ({"measurements": "p"}, ValueError, "measurements names 'p'.*feedback=\"state\""),
        ({"controls": 3}, ValueError, "controls holds the index 3.*0 to 2"),
        ({"controls": 0.5}, ValueError, "controls.*whole numbers"),
        ({"controls": []}, ValueError, "controls is empty"),
        ({"controls": ["V", 0]}, ValueError, "controls lists 'V' more than once"),
        ({"controls": ["V", "W"]}, ValueError, "controls lists 2.*each row"),
        ({"measurements": [0, 1]}, ValueError, "measurements lists 2.*each column"),
        ({"controls": np.array([True, False, False])}, TypeError, "controls holds a bool"),
        ({"controls": {"V"}}, TypeError, "controls is a set.*order"),
        ({"controls": [None]}, TypeError, "controls holds a NoneType"),
    ],
)
def test_bad_choices(options, error, words):
    with pytest.raises(error, match=words):
        design_for(SYS, 0, 0, **options)


def test_feedthrough_is_judged_on_the_chosen_signals():
    sys = ct.ss(A, B, C, np.diag([0.5, 0, 0]))
    design = design_for(sys, 0.1, 0.1, controls=0, measurements=1)
    np.testing.assert_allclose(design.closed_loop.C, [C[0] - 0.05 * C[1], C[2]])
    with pytest.raises(ValueError, match=r"ill-posed"):
        design_for(sys, -2, -2, controls=0, measurements=0)


A2, B2, K2 = np.array([[0.0, 1], [-2, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 2]])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("outputs", "names"),
    [
        (1, {}),
        (1, {"states": ["c.p", "c.v"]}),
        (1, {"states": ["c.p", "c_p"]}),
        (1, {"states": ["x", "x"]}),
        (1, {"states": ["f", "_v"], "inputs": "f"}),
        (2, {"outputs": ["y", "y"]}),
        (2, {"outputs": ["y[0]", "y[0]"], "states": ["a.b", "a.b"]}),
    ],
)
def test_any_legal_names_print_plot_and_connect(outputs, names, weighted):
    sys = ct.ss(A2, B2, np.eye(outputs, 2), 0, **names)
    design = design_for(rs.lqr_plant(sys, 1, 1) if weighted else sys, 0.9 * K2, K2)
    assert len(set(design.links)) == len(design.to_dict()["links"]) == 2
    assert design.links[1] in repr(design)
    assert_connects(design, A2 - 0.9 * B2 @ K2)
    design.plot()
    rs.link_graph_plot(design)
    rs.sigma_plot(sys)


def test_a_repeated_name_does_not_shift_the_others():
    sys = ct.ss(SYS, outputs=["y", "b", "y"], inputs=["u", "u", "W"])
    assert design_for(sys, [0.01, 0.01], [0, 0]).links == ("W from b", "W from y")
    with pytest.raises(ValueError, match="same name; pass indices as measurements"):
        design_for(sys, 0, 0, measurements="y")
    gain = ct.ss([], [], [], np.ones((1, 3)), inputs=["y", "b", "y"])
    ticks = rs.sparsity_plot(gain).axes[0, 0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["u[0]", "b", "y"]


def test_derived_blocks_follow_their_inputs_when_controls_are_reordered():
    def build(gain):
        return ct.ss(A, B * [gain, 1, 1], C, 0, inputs=SYS.input_labels)

    with pytest.warns(UserWarning, match="nominal"):
        sys, unc = rs.uncertain_parameters(build, {"gain": 1}, {"gain": 0.5})
    _, named = rs.uncertain_parameters(build, {"gain": 1}, {"gain": 0.5}, controls=["V", "W"])
    for blocks in (unc, named):
        (block,) = make_plant(sys, [0, 0], blocks, Wiring(1, None, ["W", "V"])).blocks
        np.testing.assert_allclose(block.D @ block.EB, B[:, [2, 0]] * [0, 1], atol=1e-12)
        with pytest.raises(ValueError, match=r"unc\[0\] changes how input 'V' enters"):
            make_plant(sys, [0, 0], blocks, Wiring(1, None, ["W", "load"]))


def test_every_function_takes_the_choice():
    chosen, K_ref = {"controls": "V", "measurements": ["c", "a"]}, np.array([[0.1, 0.05]])
    last = ct.ss(A, B[:, [1, 2, 0]], C[[1, 2, 0]], 0)
    for run in (
        lambda sys, **how: rs.certify(sys, K_ref / 2, K_ref, **how),
        lambda sys, **how: rs.worst_case(sys, K_ref / 2, K_ref, None, **how),
        lambda sys, **how: rs.sparsify(sys, K_ref, nnz=1, effort=0, **how),
        lambda sys, **how: rs.tradeoff(sys, K_ref, nnz=[1], effort=0, **how)[0],
        lambda sys, **how: rs.bilinear_solve(sys, K_ref, tol=0.5, **how),
        lambda sys, **how: rs.bilinear_solve(rs.rank_reformulate(sys, K_ref, **how), tol=0.5),
    ):
        assert run(SYS, **chosen).r2 == pytest.approx(run(last).r2)
    with pytest.raises(ValueError, match="controls comes with a RankProblem"):
        rs.bilinear_solve(rs.rank_reformulate(last, K_ref), controls=0)


def test_a_study_counts_by_bus_whatever_the_order_of_the_signals(three, tmp_path):
    net, _, K, _ = three
    u, y, mask = [2, 0, 1], [3, 0, 5, 1, 4, 2], np.eye(3, 6) + np.eye(3, 6, 1) + np.eye(3, 6, 3)
    quick, order = {"nnz": 9, "lambda1": 0, "effort": 0, "cache": tmp_path}, np.ix_(u, y)
    chosen = {"controls": u, "measurements": y, "mask": mask[order]}
    for _ in range(2):
        study = rs.link_study(net, K[order], 0.3, **chosen, **quick)
        assert np.array_equal(study.counts, rs.link_study(net, K, 0.3, mask=mask, **quick).counts)
