"""`verify()` covers every figure, and the independent check withdraws a false proof."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

import robsparse as rs
from robsparse._analysis import scaled_loop
from robsparse._models.scaled import balancing

k = rs.ureal("k", 2, percent=20)
CART = rs.uss([[0, 1], [-k, -1]], [[0], [1]], np.eye(2), 0)
K_REF = np.array([[1.0, 2]])
OPTIONS = {
    "nominal": {"sys": CART.nominal},
    "block": {"sys": CART.nominal, "unc": rs.Uncertainty([0, 1], [1, 0], rho=0.4)},
    "parameter": {"sys": CART},
    "lost": {"sys": CART, "survive": [[True, False]]},
}


@pytest.fixture(scope="module", params=OPTIONS)
def proof(request):
    return rs.certify(K=0.8 * K_REF, K_ref=K_REF, **OPTIONS[request.param])


def test_no_figure_can_be_changed(proof):
    assert proof.verify()
    for name in ("r2", "rinf", "r2_bound", "rinf_bound", "h2_bound", "hinf_bound"):
        for value in (0.9 * getattr(proof, name), np.nan):
            assert not replace(proof, **{name: value}).verify(), name
    assert not replace(proof, r2=1.1 * proof.r2).verify()
    for margin in (np.nan, -1.0, 1.01 * proof.margin):
        assert margin == np.inf or not replace(proof, margin=margin).verify()
    if proof._found:
        assert not replace(proof, _found=(0.99 * proof.r2_attained, proof.rinf_attained)).verify()


@pytest.mark.parametrize("groups", [None, "sensors"])
def test_a_designs_counts_cannot_be_changed(groups):
    design = rs.sparsify(CART.nominal, K_REF, nnz=2, groups=groups, effort=0)
    assert design.verify()
    assert not replace(design, nnz=1).verify()
    assert not replace(design, density=0.5).verify()


@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_neither_end_of_a_worst_gain_can_be_changed(norm):
    worst = rs.wcgain(CART, norm=norm)
    assert worst.verify()
    for change in ({"lower": 1.001 * worst.lower}, {"upper": worst.lower}, {"lower": np.nan}):
        assert not replace(worst, **change).verify()
    assert not replace(worst, parameters={"k": 2.0}).verify()


def test_neither_end_of_a_margin_can_be_changed():
    margin = rs.robstab(CART)
    assert margin.verify()
    assert not replace(margin, upper=(margin.lower + margin.upper) / 2).verify()
    assert not replace(margin, parameters={"k": 0.1}).verify()
    assert not replace(margin, lower=np.nan).verify()


def test_neither_end_of_a_delay_margin_can_be_changed():
    margin = rs.delay_margin(CART.nominal, K_REF, common=True)
    assert margin.verify()
    assert not replace(margin, upper=margin.lower).verify()
    assert not replace(margin, lower=margin.upper).verify()


@pytest.fixture
def faulty(monkeypatch):
    """A preparation that makes the model more damped than the user's."""
    sound = balancing.balanced

    def balanced(given, *rest):
        return sound(given._replace(A=given.A - 0.5 * np.eye(len(given.A))), *rest)

    for module in (balancing, scaled_loop):
        monkeypatch.setattr(module, "balanced", balanced)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_faulty_preparation_is_caught(faulty, dt):
    sys = CART.nominal.sample(dt) if dt else CART.nominal
    assert "withdrawn" in rs.certify(sys, 0.5 * K_REF, K_REF).reason
    unstable = ct.ss(0.1 + bool(dt), 1, 1, 0, dt)
    assert "loop is unstable" in rs.certify(unstable, 0.05, 0.5).reason
    worst = rs.wcgain(sys)
    assert worst.upper == np.inf
    assert "withdrawn" in worst.message


def test_the_printout_says_which_links_are_covered():
    some, every = (rs.certify(CART.nominal, K_REF, K_REF, survive=x) for x in ([[1, 0]], True))
    assert "one of these links lost, and no other: u[0] from y[0]" in str(some)
    assert "any one link lost" in str(every)
    late = rs.certify(CART.nominal, K_REF, K_REF, delay=[[0, 0.05]], tol=0.2)
    assert "up to 0.05 on u[0] from y[1]" in str(late)
    far = rs.certify(CART.nominal, 0 * K_REF, 5 * K_REF)
    assert str(far).startswith("Certificate: certified stable, but may deviate by")
