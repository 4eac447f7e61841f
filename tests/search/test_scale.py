"""Large plants, several workers, and the estimate of memory."""

from sys import platform

import control as ct
import joblib
import numpy as np
import pytest
import scipy.linalg as la
from dask.distributed import Client, LocalCluster
from helpers import stop_at
from measure import isolated
from memory import estimate, run
from plants import middle_spring, spring_gain, springs

import robsparse as rs


def figures(design):
    return design.K.tolist(), design.h2_bound, design.hinf_bound, design.margin


def test_a_large_plant_matches_the_best_local_gain():
    problem, K = springs(N := 76), spring_gain(N)
    design = rs.sparsify(problem.plant(), K, nnz=2 * N, lambda1=0)
    local = np.tile(np.eye(N, dtype=bool), 2)
    rival = rs.sparsify(problem.plant(), K, mask=local, nnz=2 * N, lambda1=0)
    assert design.r2**2 == pytest.approx(problem.cost(design.K) / problem.cost(K) - 1, rel=1e-6)
    assert design.r2 <= 1.001 * rival.r2
    assert design.verify()
    deviation = design.closed_loop - design.reference_loop
    peak = max(la.norm(deviation(1j * omega), 2) for omega in np.linspace(0.02, 2.2, 60))
    assert peak <= design.hinf_bound <= 1.05 * peak
    assert figures(rs.sparsify(problem.plant(), K, nnz=2 * N, lambda1=0, n_jobs=2)) == figures(
        design
    )


def test_workers_do_not_change_a_front():
    problem = springs(17).plant(), spring_gain(17), middle_spring(17, 0.2)
    one, two = (rs.tradeoff(*problem, nnz=[60, 34], effort=0, n_jobs=jobs) for jobs in (1, 2))
    assert list(map(figures, one)) == list(map(figures, two))


def test_proofs_are_the_same_on_any_back_end(three, tmp_path):
    net, sys, K, unc = three
    constant = [rs.link_uncertainty(net, 31, bus, 0.3, constant=True) for bus in (30, 32)]

    def bounds(**jobs):
        proofs = (
            rs.certify(sys, np.triu(K), K, unc, survive=True, **jobs),
            rs.certify(sys, np.triu(K), K, constant, **jobs),
        )
        return [(proof.h2_bound, proof.hinf_bound) for proof in proofs]

    alone = bounds()
    assert np.isfinite(alone).all()
    assert bounds(n_jobs=2) == alone
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert bounds(n_jobs=2) == alone


def test_an_interrupted_front_keeps_its_designs_with_workers(three):
    options = {"nnz": [12, 8, 4], "effort": 0, "n_jobs": 2}
    steps = len(rs.tradeoff(*three[1:], **options)[1].history)
    with pytest.warns(rs.ConvergenceWarning):
        front = rs.tradeoff(*three[1:], callback=stop_at(steps + 1, KeyboardInterrupt), **options)
    assert not front.converged
    assert len(front) > 0
    assert all(design.verify() for design in front)


@pytest.mark.parametrize("option", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"max_memory": -1}])
def test_bad_resources(three, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        rs.sparsify(*three[1:], nnz=4, **option)


def test_the_default_limit_takes_what_fits_and_refuses_the_rest():
    def plant(n):
        return ct.ss(np.zeros((n, n)), np.zeros((n, n)), np.zeros((3 * n, n)), 0)

    block = rs.Uncertainty(np.ones(1500), np.ones(1500))
    assert estimate(plant(1500), None, unc=block) < 24e9
    assert estimate(plant(2000), None, lambda1=0) < 24e9
    with pytest.raises(ValueError, match=r"2000 states.*limit of 24 GB.*max_memory"):
        rs.sparsify(plant(2000), None, rs.Uncertainty(np.ones(2000), np.ones(2000), constant=True))


@pytest.mark.skipif(platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(("kind", "states"), [("H2", 300), ("block", 100)])
def test_the_estimate_lies_a_little_above_the_measured_peak(kind, states):
    effort = 0  # the peak is that of the default effort, within 1 %
    guess, peak = isolated(run, kind, states, effort)
    assert peak <= guess / 1e9 <= 2 * peak
