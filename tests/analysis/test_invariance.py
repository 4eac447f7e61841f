"""Verdicts and bounds do not depend on units, or on a very fast pole."""

import pytest
from invariance import CHANGES, FAMILIES, trial


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_certificate_against_brute_force(family, change):
    assert trial(family, change, seed=0, others=False) == []


@pytest.mark.parametrize(("k", "change"), list(enumerate(CHANGES)))
@pytest.mark.parametrize("seed", [1, 2])
def test_margins_and_worst_gains(k, change, seed):
    assert trial(FAMILIES[(k + seed) % len(FAMILIES)], change, seed) == []
