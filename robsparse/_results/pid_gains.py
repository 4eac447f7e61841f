"""The gains of a tuned PID controller, and the check that a realisation has them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied

_ROUND_OFF = 1e-8  # of the terms' sizes: how far a realisation may be from its gains


@copied("kp", "ki", "kd")
@dataclass(frozen=True, eq=False)
class PIDGains:
    """``kp + ki / s + kd s / (tf s + 1)``. Each gain has a row for each control."""

    kp: Array
    ki: Array
    kd: Array
    tf: float  # zero without a derivative
    kind: str

    @property
    def terms(self) -> dict[str, Array]:
        """The gains that this kind has, by name."""
        every = {"P": ("kp", self.kp), "I": ("ki", self.ki), "D": ("kd", self.kd)}
        return dict(every[letter] for letter in self.kind)

    @property
    def used(self) -> Array:
        """The pairs of a control and a measurement that have any gain."""
        return (self.kp != 0) | (self.ki != 0) | (self.kd != 0)

    def agree_with(self, K: Array, order: int, dt: Any) -> bool:
        """Whether ``[[Ak, Bk], [Ck, Dk]]`` has this response, to round-off, in any states.

        They are compared at positive real s, where neither has a pole, and at more points than
        their difference could have zeros. With samples, ``z = 1 + s dt``.
        """
        A, B, C, D = split(K, order)
        kp, ki, kd = self.kp, self.ki, self.kd
        if not D.shape == kp.shape == ki.shape == kd.shape:
            return False
        step = float(dt or 0)
        if step:
            A = (A - np.eye(order)) / step
            B = B / step
        lag = (self.tf + step) or 1.0  # the derivative is kd s / (lag s + 1)
        for s in np.geomspace(1e-9, 1e9, order + 19) / lag:
            wanted = kp + ki / s + kd * s / (lag * s + 1)
            size = abs(kp) + abs(ki) / s + abs(kd) / lag
            try:
                found = D + C @ np.linalg.solve(s * np.eye(order) - A, B)
            except np.linalg.LinAlgError:
                return False
            if not (abs(found - wanted) <= _ROUND_OFF * size).all():
                return False
        return True
