"""A printout names what is in use, counts only real links, and claims only what was proved."""

import pickle
import re

import control as ct
import numpy as np
import pytest

import robsparse as rs

QUICK = {"lambda1": 0, "effort": 0}
NAMES = {"inputs": ["fan", "pump"], "outputs": ["heat", "level"]}
PLANT = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.3], [0.2, 1]], np.eye(2), 0, **NAMES)
CENTRAL = ct.ss([[-2, 1], [0.5, -3]], [[1, 0.2], [0.3, 1]], [[1, 0.4], [0.2, 2]], 0)
LAGS = ct.ss(-np.diag([2, 3]), np.eye(2), [[1, 0.4], [0, 2]], [[1, 0.1], [0, 1]])


def deviation(controller, reference):
    loop, wanted = (ct.feedback(PLANT, each) for each in (controller, reference))
    return ct.norm(loop - wanted) / ct.norm(wanted)


@pytest.mark.parametrize("reference", [CENTRAL, [[1, 0.2], [0.3, 2]]])
@pytest.mark.parametrize("groups", ["actuators", "sensors"])
def test_the_signals_in_use_are_named(groups, reference):
    front = rs.tradeoff(PLANT, reference, groups=groups, nnz=[1], **QUICK)
    response = front[0].controller(1j)
    (used,) = np.flatnonzero(response.any(axis=int(groups == "actuators")))
    name = NAMES["inputs" if groups == "actuators" else "outputs"][used]
    failures = rs.link_failures(pickle.loads(pickle.dumps(front[0])))
    for result in (front, front[0]):
        assert f"{groups} in use: {name}" in repr(result)
    assert len(failures) == 1
    assert name in failures.links[0]
    assert "xk" not in repr(front[0]) + repr(failures)


def test_a_central_controller_has_a_link_for_each_signal():
    design = rs.sparsify(PLANT, CENTRAL, nnz=12, **QUICK)
    failures = rs.link_failures(design)
    A, B, C, D = ct.ssdata(design.controller)
    lost = {
        "controller from heat": (B * [0, 1], C),
        "controller from level": (B * [1, 0], C),
        "fan from controller": (B, C * [[0], [1]]),
        "pump from controller": (B, C * [[1], [0]]),
    }
    expected = {name: deviation(ct.ss(A, *parts, D), CENTRAL) for name, parts in lost.items()}
    assert dict(zip(failures.links, failures.r2, strict=True)) == pytest.approx(expected)
    assert "xk" not in repr(design)
    assert len(design.links) == len(design.link_table()["gain"]) == 12
    assert len(design.link_table(inner=False)["gain"]) == 8


def test_separate_loops_have_a_link_for_each_pair():
    failures = rs.link_failures(PLANT, LAGS, LAGS)
    assert set(failures.links) == {"fan from heat", "fan from level", "pump from level"}
    without = ct.ss(LAGS.A, LAGS.B, np.diag([1, 2]), np.eye(2))
    lost = failures.r2[failures.links.index("fan from level")]
    assert lost == pytest.approx(deviation(without, LAGS))


def test_a_design_brings_its_problem_to_link_failures():
    K_ref, unc = -np.array([[1, 0.2], [0.3, 2]]), rs.Uncertainty([1, 0], [1, 1], rho=0.1)
    options = {"groups": [[-1, 0], [1, -1]], "sign": 1}
    design = rs.sparsify(PLANT, K_ref, unc, nnz=1, **options, **QUICK)
    alone, spelt = (
        rs.link_failures(design),
        rs.link_failures(PLANT, design.K, K_ref, unc, **options),
    )
    assert (alone.links, alone.r2.tolist()) == (spelt.links, spelt.r2.tolist())
    assert repr(design).endswith(f"links: {alone.links[0]}")
    with pytest.raises(TypeError, match="its own unc"):
        rs.link_failures(design, unc=unc)
    with pytest.raises(TypeError, match="K_ref is missing"):
        rs.link_failures(PLANT, design.K)


def test_a_failed_proof_is_not_called_instability():
    sys, unc = ct.ss(-1, 1, 1, 0), rs.Uncertainty(1, 1, rho=1.5)
    assert "not proved" in repr(rs.link_failures(sys, 2, 2, unc))
    assert " NO " in repr(rs.link_failures(ct.ss(1, 1, 1, 0), 2, 2))


def test_printed_bounds_are_rounded_up():
    unc = rs.Uncertainty([1, 0], [1, 1], rho=0.1)
    front = rs.tradeoff(PLANT, [[1, 0.2], [0.3, 2]], unc, nnz=[1, 2, 3, 4], **QUICK)
    failures = rs.link_failures(front[-1])

    def printed(result):
        rows = repr(result).splitlines()[2 : 2 + len(result)]
        return np.array([re.findall(r"(\S+) %", row) for row in rows], float) / 100

    bounds = [(design.r2_bound, design.rinf_bound) for design in front]
    for excess in (
        printed(front)[:, 1::2] - bounds,
        printed(failures) - np.c_[failures.r2, failures.rinf],
    ):
        assert (excess >= 0).all()
        assert excess.max() <= 1e-4


def test_a_front_is_titled_by_its_loosest_design():
    sys = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    title = repr(rs.tradeoff(sys, 9 * np.eye(2), nnz=[2, 1], **QUICK)).splitlines()[0]
    assert "may deviate by 900" in title  # the open loop's gain is 1, and the reference's 0.1


def test_a_derivative_is_no_link_of_its_own():
    s = ct.tf("s")
    design = rs.sparsify(1 / (s + 1) ** 3, 1 + s, groups="sensors", nnz=1, **QUICK)
    assert repr(design).endswith("sensors in use: y[0]")
    assert rs.link_failures(1 / (s + 1) ** 3, 1 + s, 1 + s).links == ("u[0] from y[0]",)
