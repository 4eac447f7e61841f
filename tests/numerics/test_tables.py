"""Printed bounds are rounded up, and printed margins down."""

import numpy as np

from robsparse._numerics.support.tables import percent, rounded_text


def test_known_texts():
    assert [percent(0.077541, up) for up in (True, None, False)] == ["7.76 %", "7.75 %", "7.75 %"]
    assert [percent(x, up=True) for x in (0, 0.1, 1.01e-7)] == ["0 %", "10.00 %", "1.1e-05 %"]
    assert [rounded_text(0.99996, 4, up) for up in (True, None, False)] == ["1", "1", "0.9999"]
    assert rounded_text(np.inf, 4, up=False) == percent(np.inf, up=True) == "inf"


def test_texts_enclose_the_value_tightly():
    for value in 10 ** np.random.default_rng(0).uniform(-12, 12, 500):
        low, high = (float(rounded_text(value, 4, up)) for up in (False, True))
        assert low <= value <= high <= low * 1.0011
        low, high = (float(percent(value, up)[:-2]) for up in (False, True))
        assert low <= 100 * value <= high <= low * 2
