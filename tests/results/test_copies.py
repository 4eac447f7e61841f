"""Writing into what a result hands out changes nothing that it holds or claims."""

import dataclasses
import pickle

import control as ct
import numpy as np
import pytest
from release import interface, values

import robsparse as rs

SYS, K = ct.ss([[0, 1], [-2, -1]], [[0], [1]], np.eye(2), 0), np.array([[1.0, 2]])
LISTING = interface(rs)


def scribble(item):
    """Overwrite every array, and empty every dict, that can be read from `item`."""
    if isinstance(item, np.ndarray):
        item[...] = 7
    elif isinstance(item, ct.StateSpace):
        scribble([item.A, item.B, item.C, item.D])
    elif isinstance(item, dict):
        scribble(list(item.values()))
        item.clear()
    elif entry := LISTING.get(type(item).__name__):
        scribble([getattr(item, name) for name in entry["fields"] + entry["properties"]])
        scribble(item.to_dict() if "to_dict" in entry["methods"] else None)
    elif isinstance(item, list | tuple):
        for part in item:
            scribble(part)


def assert_unmoved(result, read=lambda result: result):
    for item in (result, pickle.loads(pickle.dumps(result))):
        before = values(item, LISTING)
        scribble(read(item))
        np.testing.assert_equal(values(item, LISTING), before)


def test_gains_histories_and_systems_are_copies():
    def read(front):
        names = "K K_ref history plant controller control_law closed_loop reference_loop"
        return [[getattr(d, name) for name in names.split()] + [d.to_dict()] for d in front]

    assert_unmoved(rs.tradeoff(SYS, K, nnz=[1, 2], effort=0), read)


def test_a_callback_may_write_into_its_step():
    design = rs.sparsify(SYS, K, nnz=1, effort=0, callback=scribble)
    np.testing.assert_equal(design.to_dict(), rs.sparsify(SYS, K, nnz=1, effort=0).to_dict())


def test_the_gain_is_still_a_field():
    design, other = rs.sparsify(SYS, K, nnz=1, effort=0), np.ones((1, 2))
    assert dataclasses.fields(design)[0].name == "K"
    assert np.array_equal(dataclasses.asdict(design)["K"], design.K)
    replaced = dataclasses.replace(design, K=other)
    other[:] = 0
    assert replaced.K.tolist() == [[1, 1]]
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.K = other


def test_nothing_that_any_result_hands_out_is_its_own():
    unc = rs.Uncertainty([0, 1], [1, 0], rho=0.1)
    net, quick = rs.PowerNetwork([1, 2], [[0, 5], [5, 0]], [4, 3], 2), {"lambda1": 0, "effort": 0}
    K_net = ct.lqr(rs.swing_model(net), np.eye(4), 10 * np.eye(2))[0]
    for result in (
        rs.tradeoff(SYS, K, unc, nnz=[1, 2], **quick),
        rs.worst_case(SYS, K / 2, K, unc),
        rs.worst_case(SYS, K / 2, K, [unc]),
        rs.h2_lmi_uncertain(SYS, unc),
        rs.link_study(net, K_net, 0.3, nnz=4, **quick),
        rs.radius_study(net, K_net, [(1, 2)], [0.1], nnz=4, **quick),
    ):
        assert_unmoved(result)
