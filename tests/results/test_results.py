"""Results in python-control, in a notebook, and on disk."""

import dataclasses
import pickle
import subprocess
import sys as system
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
from threadpoolctl import threadpool_info

import robsparse as rs


@pytest.fixture(scope="module")
def results(three, design):
    net, sys, K, unc = three
    quick = {"nnz": 4, "lambda1": 0, "effort": 0}
    return [
        design,
        design.certificate,
        rs.sparsify(ct.ss(-1, 1, 1, 0), 1, nnz=0),
        rs.certify(sys, 0 * K, K),
        rs.tradeoff(sys, K, **quick),
        rs.worst_case(sys, design.K, K, [unc]),
        rs.link_study(net, K, 0.3, **quick),
        rs.radius_study(net, K, [(31, 32)], [0.1], **quick),
    ]


def test_results_are_frozen_and_pickle(results, three):
    for result in [*results, three[0], three[3], rs.h2_lmi_uncertain(ct.ss(-1, 1, 1, 0))]:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, dataclasses.fields(result)[0].name, None)


def test_pickles_of_release_0_1_open():
    stored = pickle.loads((Path(__file__).parents[1] / "data" / "results-0.1.pickle").read_bytes())
    assert all(repr(result) for result in stored)
    design = stored[0]
    assert design.certified
    assert design.links[0].startswith("u_1 from ")
    assert rs.h2_norm(design.closed_loop - design.reference_loop) <= design.h2_bound


def test_to_dict_goes_through_files(results, tmp_path):
    for result in results:
        data = result.to_dict()
        scipy.io.savemat(tmp_path / "result.mat", data)
        np.savez(tmp_path / "result.npz", **data)
        matlab = scipy.io.loadmat(tmp_path / "result.mat")
        with np.load(tmp_path / "result.npz") as loaded:
            np.testing.assert_equal(dict(loaded), data)
        for name, value in data.items():
            if value.dtype.kind != "U":
                np.testing.assert_equal(matlab[name].ravel(), value.ravel())


def test_tables_are_short(results):
    for result in results:
        assert len(repr(result).splitlines()) <= 8
        assert "<table>" in result._repr_html_()


def test_names_are_escaped():
    sys = ct.ss(-1, 1, 1, 0, inputs="<b>&u", outputs="$y^$")
    design = rs.sparsify(sys, 1, feedback="output")
    assert design.links == ("<b>&u from $y^$",)
    assert "&lt;b&gt;&amp;u from" in design._repr_html_()
    design.plot().figure.canvas.draw()


def test_python_control_takes_the_design(three, design):
    _, sys, _, _ = three
    A = design.closed_loop.A
    assert design.controller.input_labels == design.closed_loop.output_labels == sys.output_labels
    assert design.controller.output_labels == design.closed_loop.input_labels == sys.input_labels
    assert design.closed_loop.state_labels == sys.state_labels
    np.testing.assert_allclose(ct.feedback(sys, design.controller).A, A, atol=1e-12)
    wired = ct.interconnect(
        [sys, design.control_law], inputs=sys.input_labels, outputs=sys.output_labels
    )
    np.testing.assert_allclose(wired.A, A, atol=1e-8)
    np.testing.assert_allclose(ct.create_statefbk_iosystem(sys, design.K)[1].A, A, atol=1e-8)
    assert ct.step_response(design.closed_loop, 5).outputs.shape[:2] == (6, 3)
    i, j = np.argwhere(design.K)[0]
    assert design.links[0] == f"{sys.input_labels[i]} from {sys.output_labels[j]}"


def test_a_run_is_silent_and_restores_the_thread_count(three, capsys):
    before = threadpool_info()
    rs.sparsify(*three[1:], nnz=9, effort=0)
    assert capsys.readouterr() == ("", "")
    assert threadpool_info() == before
    rs.sparsify(*three[1:], nnz=9, effort=0, progress=True)
    assert "sparsify" in capsys.readouterr().err


def test_importing_changes_no_global_state():
    script = """
import logging, os, sys, threading, warnings
import control, cvxopt, joblib, matplotlib, numpy as np, picos, scipy.stats, threadpoolctl

def state():
    return repr([
        dict.items(matplotlib.rcParams), control.config.defaults, cvxopt.solvers.options,
        np.geterr(), np.get_printoptions(), np.random.get_state(), warnings.filters, os.environ,
        logging.root.handlers, threadpoolctl.threadpool_info(), threading.active_count(),
    ])

before = state()
import robsparse
assert state() == before
assert "dask" not in sys.modules
"""
    subprocess.run([system.executable, "-c", script], check=True)
