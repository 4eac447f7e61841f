"""A report's printout, its pickle, and what `verify` and the independent check catch."""

import pickle
import pickletools
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import robsparse as rs
from robsparse._analysis.goals import prove_goals
from robsparse._analysis.goals.outcome import Outcome

GOALS = [
    rs.h2_goal(weight=ct.tf(1, [1, 3]), name="effort"),
    rs.hinf_goal(loop="S", limit=1.5, name="peak"),
    rs.pole_goal(damping=0.2, name="poles"),
    rs.margin_goal(gain_db=3, phase_deg=20, name="margin"),
]


def spring(damping=1.0):
    k = rs.ureal("k", 1, percent=30)
    return rs.uss([[0, 1], [-k, -damping]], [[0], [1]], [[1, 0]], 0)


@pytest.fixture(scope="module")
def report():
    return rs.check_goals(spring(), 0.5, GOALS, survive=True)


def with_row(report, k, **changes):
    rows = list(report)
    rows[k] = replace(rows[k], **changes)
    return replace(report, _rows=tuple(rows))


def test_a_report_is_a_sequence_of_rows(report):
    assert [row.name for row in report] == ["effort", "peak", "poles", "margin"]
    assert [row.limit for row in report] == [None, 1.5, 0.2, GOALS[3].disk]
    assert report[-1] is report[3]
    assert report.met is report.verify() is True
    report[0].parameters["k"] = 5
    assert report[0].parameters == {"k": 0.7, "lost": "u[0] from y[0]"}


def test_the_printout_claims_no_more_than_is_proved(report):
    lines = str(report).splitlines()
    proved = [float(line.split()[3]) for line in lines[2:6]]
    sides = np.array([1, 1, -1, -1]) * (proved - np.array([row.bound for row in report]))
    assert ((sides >= 0) & (sides < 2e-3)).all()
    assert " dB and " in str(report)
    assert "any one link lost" in report._repr_html_()


def test_a_bound_reads_on_its_own_side_of_the_limit():
    for limit, met in ((0.5000012, True), (0.50000001, False)):
        report = rs.check_goals(ct.tf(1, [1, 1]), 1.0, rs.hinf_goal(limit=limit))
        proved, _, shown, _ = str(report).splitlines()[2].split()[-4:]
        assert report.met == (float(proved) <= float(shown)) == met


def test_a_pickle_names_no_private_module_and_still_verifies(report):
    stored = pickle.dumps(report)
    names = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [name for name in names if name.startswith("robsparse.")]
    assert str(pickle.loads(stored)) == str(report)
    assert pickle.loads(stored).verify()


@pytest.mark.parametrize("k", range(4))
def test_verify_fails_on_a_changed_row(k):
    report = rs.check_goals(spring(), 0.5, GOALS[k], effort=0)
    assert report.verify()
    changes = {name: 0.99 * getattr(report[0], name) for name in ("nominal", "attained", "bound")}
    for name, value in (changes | {"limit": 0.123, "parameters": {"k": 1.1}}).items():
        assert not with_row(report, 0, **{name: value}).verify(), name


@pytest.mark.parametrize("k", range(4))
def test_verify_fails_on_a_figure_that_is_changed_in_the_proof_too(k):
    report = rs.check_goals(spring(), 0.5, GOALS[k])
    (proof,), row = report._proofs, report[0]
    better = 0.95 if k < 2 else 1.05
    for names in (["nominal"], ["attained"], ["attained", "bound"]):
        changes = {name: better * getattr(row, name) for name in names}
        fields = (tuple(proof.outcomes[0]._replace(**changes)),)
        forged = replace(with_row(report, 0, **changes), _proofs=(replace(proof, fields=fields),))
        assert not forged.verify(), names
    fields = (tuple(proof.outcomes[0]._replace(witness=None)),)
    assert not replace(report, _proofs=(replace(proof, fields=fields),)).verify()


def test_verify_fails_on_another_problem(report):
    (plant,), goals = report._plants, report._goals
    other = rs.check_goals(spring(0.9), 0.5, GOALS[0], survive=True)
    for changes in (
        {"_plants": other._plants},
        {"_plants": (plant, plant)},
        {"_plants": (replace(plant, K_ref=1.2 * plant.K_ref),)},
        {"_goals": (rs.h2_goal(weight=ct.tf(2, [1, 3]), name="effort"), *goals[1:])},
        {"_goals": goals[:3]},
        {"_proofs": report._proofs[:1]},
        {"_rows": report._rows[:3]},
        {"_notes": ("the bounds hold with any two links lost",)},
    ):
        assert not replace(report, **changes).verify(), list(changes)


@pytest.mark.parametrize("k", range(4))
def test_a_false_bound_is_withdrawn(monkeypatch, k):
    false = rs.check_goals(spring(), 0.5, GOALS[k])[0].nominal * (0.7 if k < 2 else 1.3)
    monkeypatch.setattr(prove_goals, "proved", lambda *_: Outcome(false, false, false, True))
    (row,) = rs.check_goals(spring(), 0.5, GOALS[k])
    assert not row.met
    assert "withdrawn" in row.reason
