"""What release 0.2 stored opens, and verifies only if its proof was true."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from release import assert_interface_kept, interface, values

import robsparse as rs

DATA = Path(__file__).parents[1] / "data" / "release-0.2"
LISTING = json.loads((DATA / "interface.json").read_text())
STORED = pickle.loads((DATA / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", LISTING)
def test_the_released_interface_is_still_there(name):
    assert_interface_kept(interface(rs)[name], LISTING[name])


@pytest.mark.parametrize("name", STORED["true"])
def test_a_true_proof_still_verifies(name):
    assert pickle.loads(pickle.dumps(STORED["true"][name])).verify()


@pytest.mark.parametrize("name", STORED["false"])
def test_a_false_proof_opens_and_fails(name):
    assert not STORED["false"][name].verify()


def test_everything_can_be_read():
    results = [*STORED["true"].values(), *STORED["false"].values()]
    for item in (*results, *(STORED["others"][name] for name in ("failures", "front", "worst"))):
        assert repr(item)
        assert values(item, LISTING)


def test_stored_models_can_be_used_again():
    models = STORED["others"]
    assert (models["expression"] * models["parameter"]).subs(k=2.2, m=1.1) == pytest.approx(4.4)
    np.testing.assert_allclose(models["matrix"].subs(m=0.9), [[0, 1], [-2 / 0.9, -1]])
    exact = models["system"].subs(k=1.8).sample(0.1)
    np.testing.assert_allclose(models["sampled system"].subs(k=1.8).A, exact.A)
    assert rs.robstab(models["system"], tol=0.1).upper == pytest.approx(
        STORED["true"]["margin"].upper
    )
