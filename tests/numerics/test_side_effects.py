"""A call leaves the caller's process as it found it, also when calls overlap."""

import io
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import control as ct
import cvxopt
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import robsparse as rs

PLANT = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
SPRING = rs.Uncertainty([0, 1], [1, 0], rho=0.1)
WAIT = 60  # seconds, after which a test fails rather than hangs


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_overlapping_calls_restore_the_blas_threads():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    before, inside = blas_threads(), []

    def meet(arrived, awaited):
        def callback(step):
            arrived.set()
            assert awaited.wait(WAIT)
            inside.extend(blas_threads())

        rs.sparsify(PLANT, [1, 1], nnz=1, callback=callback)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(meet, first_in, second_in)
        assert first_in.wait(WAIT)
        second = pool.submit(meet, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
        assert set(inside) == {1}
        assert blas_threads() == pool.submit(blas_threads).result() == before
        with threadpool_limits(1):  # the idle workers have not kept control of the pools
            assert set(blas_threads()) == {1}


def test_the_callers_own_limit_is_kept():
    inside = []
    with threadpool_limits(3):
        before = blas_threads()
        rs.sparsify(PLANT, [1, 1], nnz=1, callback=lambda _: inside.extend(blas_threads()))
        assert blas_threads() == before
    assert set(inside) == {1}


def test_threadpoolctl_is_new_enough_to_see_numpys_blas():
    setup = (Path(__file__).parents[2] / "setup.cfg").read_text()
    floor = setup.split("threadpoolctl>=")[1].split()[0]
    for release in (floor, version("threadpoolctl")):
        assert tuple(map(int, release.split(".")[:2])) >= (3, 5)  # it knows libscipy_openblas


def test_overlapping_solves_keep_the_filters_and_cvxopts_options(monkeypatch):
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 2)
    alone = rs.h2_lmi_uncertain(PLANT, SPRING).bound
    before = list(warnings.filters), dict(cvxopt.solvers.options)
    with ThreadPoolExecutor(4) as pool:
        bounds = set(pool.map(lambda _: rs.h2_lmi_uncertain(PLANT, SPRING).bound, range(40)))
    assert bounds == {alone}
    assert (warnings.filters, cvxopt.solvers.options) == before


def test_a_solve_silences_only_its_own_thread(monkeypatch):
    conelp = cvxopt.solvers.conelp

    def noisy(*args, **kwargs):
        warnings.warn("the solver's", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "the caller's").result()
        return conelp(*args, **kwargs)

    monkeypatch.setattr(cvxopt.solvers, "conelp", noisy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rs.h2_lmi_uncertain(PLANT, SPRING)
    assert {str(warning.message) for warning in caught} == {"the caller's"}


def test_the_start_method_stays_open():
    script = """
import multiprocessing, control as ct, robsparse as rs

net, K = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], 3, 2), [[1, 0, 1, 0], [0, 1, 0, 1]]
for progress in (False, None, True):
    rs.sparsify(ct.ss(-1, 1, 1, 0), 1, nnz=1, progress=progress)
    assert multiprocessing.get_start_method(allow_none=True) is None
for n_jobs in (None, 2):
    assert rs.link_study(net, K, 0.1, nnz=3, effort=0, n_jobs=n_jobs).designs
    assert multiprocessing.get_start_method(allow_none=True) is None
multiprocessing.set_start_method("spawn")
rs.link_study(net, K, 0.1, nnz=3, effort=0)
assert multiprocessing.get_start_method() == "spawn"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


class WriteOnly:
    def write(self, text):
        return len(text)


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("progress", [None, False, True])
@pytest.mark.parametrize("stream", [WriteOnly, closed_stream, lambda: None])
def test_any_stderr_will_do(stream, progress, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        design = rs.sparsify(PLANT, [1, 1], nnz=1, progress=progress)
    assert design.certified
