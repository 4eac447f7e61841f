"""Bisection for the largest positive number that passes a test, such as a margin."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_LEAP = 4.0  # the factor by which a trial leaves one end, where the other is far away


@dataclass
class Bisection:
    """`lower` has passed, or is zero. Nothing beyond `upper`, which may be infinite, will pass.

    ::

        for x in bisection.trials(attempts, tol):
            bisection.record(x, passes(x))

    Trials halve the ratio of the two ends. Both ends hold if the loop is left early.
    """

    lower: float
    upper: float
    whole: bool = False  # only whole numbers are tried
    unit: float = 1.0  # a typical value, for when the ends are zero and infinity
    _guess: float | None = None

    def expect(self, upper: float, ratio: float) -> None:
        """The answer is thought to lie just below `upper`, so try ``upper / ratio`` next."""
        self.upper = min(self.upper, upper)
        self._guess = self.upper / ratio

    def record(self, trial: float, passed: bool) -> None:
        if passed:
            self.lower = trial
        else:
            self.upper = trial

    def is_within(self, tol: float) -> bool:
        return self.upper <= self.lower * (1 + tol)

    def trials(self, attempts: int, tol: float = 0.0) -> Iterator[float]:
        """The numbers to try, until the ends are within `tol` or no number lies between them."""
        for _ in range(attempts):
            trial = self._next()
            if self.is_within(tol) or trial <= self.lower:
                return
            self._guess = None
            yield trial

    def _next(self) -> float:
        if self._guess is not None:
            trial = self._guess
        elif self.upper == np.inf:
            trial = _LEAP * (self.lower or self.unit)
        else:
            trial = max(np.sqrt(self.lower * self.upper), self.upper / _LEAP)
        if self.whole:
            trial = np.ceil(trial) if self._guess is None else np.floor(trial)
            trial = min(trial, np.ceil(self.upper) - 1)
        return float(trial)
