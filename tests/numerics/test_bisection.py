"""Bisection keeps the answer between its ends, and closes in on it."""

import numpy as np
import pytest

from robsparse._numerics.bisection import Bisection


def tried(bisection, answer, tol=0.0):
    trials = []
    for x in bisection.trials(60, tol):
        trials.append(x)
        bisection.record(x, x <= answer)
    return trials


@pytest.mark.parametrize("upper", [1e4, np.inf])
@pytest.mark.parametrize("answer", [3e-5, 0.7, 911.0])
def test_the_ends_close_in_from_any_distance(answer, upper):
    bisection = Bisection(0.0, upper)
    assert len(tried(bisection, answer, 1e-3)) < 30
    assert bisection.lower <= answer < bisection.upper <= 1.001 * bisection.lower


@pytest.mark.parametrize("upper", [40, 39.5, np.inf])
def test_whole_numbers_end_on_the_answer(upper):
    for answer in range(40):
        bisection = Bisection(0.0, upper, whole=True)
        trials = tried(bisection, answer)
        assert bisection.lower == answer
        assert len(set(trials)) == len(trials) and all(x == int(x) for x in trials)


@pytest.mark.parametrize("answer", [5.0, np.inf])
def test_a_right_expectation_takes_one_trial(answer):
    bisection = Bisection(0.0, np.inf)
    bisection.expect(answer, 1.01)
    assert tried(bisection, answer, 0.02) == [answer / 1.01]
