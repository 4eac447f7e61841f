import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from helpers import stop_at
from scipy.stats import spearmanr

import robsparse as rs

QUICK = {"nnz": 4, "lambda1": 0, "effort": 0}


def gains(study):
    return {link: design.K.tolist() for link, design in study.designs.items()}


@pytest.fixture(scope="module")
def serial(three):
    return rs.link_study(three[0], three[2], 0.3, **QUICK)


def test_counts_come_from_each_links_own_design(three):
    net, sys, K, _ = three
    study = rs.link_study(net, K, 0.3, on="speed")
    for (a, b), design in study.designs.items():
        unc = rs.link_uncertainty(net, a, b, 0.3, on="speed")
        assert design.h2_bound == rs.certify(sys, design.K, K, unc).h2_bound < np.inf
        ends = np.ix_([a - 30, b - 30], [a - 30, b - 30])
        angles, speeds = design.K[:, :3][ends] != 0, design.K[:, 3:][ends] != 0
        assert study.counts[b - 30, a - 30] == angles.sum() + speeds.sum()
        assert study.merged_counts[a - 30, b - 30] == (angles | speeds).sum()
    upper = np.triu_indices(3, 1)
    assert study.correlation == spearmanr(net.susceptance[upper], study.counts[upper]).statistic
    assert "3 of 3 designs certified" in repr(study)


def test_processes_give_the_same_designs(three, serial):
    assert gains(rs.link_study(three[0], three[2], 0.3, n_jobs=2, **QUICK)) == gains(serial)


def test_dask_gives_the_same_designs(three, serial, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        study = rs.link_study(three[0], three[2], 0.3, cache=tmp_path / "cache", **QUICK)
    assert gains(study) == gains(serial)
    assert len(list((tmp_path / "cache").iterdir())) == 3


def test_one_failure_costs_no_other_case(three):
    study = rs.radius_study(three[0], three[2], [(31, 32)], [5, 0.1], bounds=(-1, 1), **QUICK)
    assert list(study.designs) == [(31, 32, 0.1)]
    assert "InfeasibleError" in study.failures[31, 32, 5]
    assert study.counts[0, 0] == -1
    assert "failed" in repr(study)


def test_an_interrupted_study_resumes(three, serial, tmp_path):
    net, _, K, _ = three
    started = []

    def count(step, limit=np.inf):
        started.extend([1] * (step.step == 1))
        if len(started) > limit:
            raise KeyboardInterrupt

    def run(callback, **changes):
        started.clear()
        return rs.link_study(net, K, 0.3, cache=tmp_path, callback=callback, **QUICK | changes)

    with pytest.warns(rs.ConvergenceWarning):
        partial = run(lambda step: count(step, limit=1))
    assert (len(partial.designs), len(partial.failures)) == (1, 2)
    resumed = run(count)
    assert len(started) == 2
    for link, design in serial.designs.items():
        np.testing.assert_equal(resumed.designs[link].to_dict(), design.to_dict())

    next(tmp_path.iterdir()).write_bytes(b"damaged")
    assert gains(run(count)) == gains(serial)
    assert len(started) == 1
    run(count, nnz=3)
    assert len(started) == 3


def test_a_cache_of_format_1_opens(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "cache-1", tmp_path / "cache")
    net, K = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], [4, 3], 2), [[1, 0.5, 1, 0], [0.5, 1, 0, 1]]
    study = rs.link_study(
        net, K, 0.3, nnz=3, cache=tmp_path / "cache", callback=stop_at(1, AssertionError)
    )
    design = study.designs[1, 2]
    assert (design.nnz, design.certified, design.converged) == (3, True, True)
    assert np.array_equal(design.history[-1].K, design.K)


def test_algorithm_1_on_request(three):
    study = rs.link_study(three[0], three[2], 0.3, links=[(31, 32)], method="bilinear", tol=0.1)
    assert "Algorithm 1" in study.designs[31, 32].message


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"nzz": 3}, TypeError, "nzz is not an option"),
        ({"nnz": -3}, ValueError, "nnz"),
        ({"method": "fast"}, ValueError, "method"),
        ({"links": [31, 32, 30]}, ValueError, "links"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
    ],
)
def test_bad_options_are_errors_not_failures(three, options, error, words):
    with pytest.raises(error, match=words):
        rs.link_study(three[0], three[2], 0.3, **options)
