"""A loop and its arrays are freed at once, with no help from the garbage collector."""

import gc
import weakref

import numpy as np
import pytest

import robsparse as rs
from robsparse._analysis.certify import certificate_of
from robsparse._analysis.loops.search_forms import for_search
from robsparse._analysis.scaled_loop import scaled_loop
from robsparse._numerics.support.runtime import numerics

K_REF = np.array([[2.0, 1.0]])
CART = rs.uss([[0, 1], [-rs.ureal("k", 2, percent=10), -1]], [[0], [1]], np.eye(2), 0)
OPTIONS = {
    "certain": {"sys": CART.nominal},
    "sampled": {"sys": CART.nominal.sample(0.1)},
    "block": {"sys": CART.nominal, "unc": rs.Uncertainty([0, 1], [1, 0], rho=0.2)},
    "parameter": {"sys": CART},
    "delay": {"sys": CART.nominal, "delay": 0.01},
}


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_loop_is_freed_after_a_proof(kind, no_collector):
    plant = rs.certify(K=K_REF, K_ref=K_REF, **OPTIONS[kind])._plant
    with numerics():
        loop = scaled_loop(plant)
        assert certificate_of(loop, 0.8 * loop.K_ref).certified
        searched = for_search(loop)
        system = searched.reference.conditioned.continuous
        arrays = [loop.A, loop.reference.A, loop.reference.form.T, system.balls.A.rad]
    watched = [weakref.ref(each) for each in (loop, searched, loop.reference, system, *arrays)]
    del loop, searched, system, arrays
    assert [each() for each in watched] == [None] * len(watched)
