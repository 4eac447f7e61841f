"""Regions of the s-plane in which no pole may lie, and the curves that bound them.

All are in scaled time. With a `step` h, the point s stands for the eigenvalue
``(exp(s h) - 1) / h``, and the plane ends at the Nyquist frequency ``pi / h``. Poles come in
conjugate pairs and are stable, so only the upper left quadrant matters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import factorial

from ..._numerics.support.arrays import Array

# Each curve runs this much beyond its corners, so that round-off leaves no gap between two.
_LESS, _MORE = 1 - 1e-12, 1 + 1e-12


@dataclass(frozen=True)
class Curve(ABC):
    """The points s(t) for t from `start` to `end`. Both parts of s are monotonic in t."""

    start: float
    end: float

    @abstractmethod
    def at(self, t: Any) -> Any:
        """s(t)."""

    @abstractmethod
    def series(self, centre: float, half: float, terms: int) -> Array:
        """The first coefficients of ``s(centre + half u)`` in powers of u."""

    @abstractmethod
    def stray(self, radius: float) -> float:
        """The most that s moves when t moves by a complex number of this modulus."""

    @abstractmethod
    def longest_half(self, length: float) -> float:
        """The change in t that moves s by about `length`, or less if the curve bends."""


@dataclass(frozen=True)
class Line(Curve):
    """``origin + direction t``, for a direction of modulus one. Its end may be infinite."""

    origin: complex
    direction: complex

    def at(self, t: Any) -> Any:
        return self.origin + self.direction * t

    def series(self, centre: float, half: float, terms: int) -> Array:
        return np.pad([self.at(centre), self.direction * half], (0, terms - 2))

    def stray(self, radius: float) -> float:
        return radius

    def longest_half(self, length: float) -> float:
        return length


@dataclass(frozen=True)
class Arc(Curve):
    """The points of natural frequency `radius`, at the angle t from the imaginary axis."""

    radius: float

    def at(self, t: Any) -> Any:
        return 1j * self.radius * np.exp(1j * t)

    def series(self, centre: float, half: float, terms: int) -> Array:
        powers = np.arange(terms)
        return self.at(centre) * (1j * half) ** powers / factorial(powers)

    def stray(self, radius: float) -> float:
        return float(self.radius * np.expm1(radius))

    def longest_half(self, length: float) -> float:
        return min(length / self.radius, 0.25)


@dataclass(frozen=True)
class Region(ABC):
    """The stable poles with a natural frequency from `low` to `high` that fail a condition."""

    low: float
    high: float
    step: float

    @property
    def nyquist(self) -> float:
        return np.pi / self.step if self.step else np.inf

    def holds(self, poles: Array, room: Array | float = 0.0) -> Array:
        """Which of these points s lie in the region, or may do if they move by `room`."""
        is_in_band = (self.low <= abs(poles) + room) & (abs(poles) - room <= self.high)
        return is_in_band & (self._clearance(poles) <= room)

    def boundary(self, *, closed: bool) -> list[Curve]:
        """The curves that a pole must cross to come in. A stable eigenvalue needs no more.

        With `closed`, the imaginary axis and the Nyquist frequency are among them. That serves for
        roots that are not known to stay stable, or that are not periodic in the frequency.
        """
        curves = self._limit()
        for radius in (self.low, self.high):
            if 0 < radius < np.inf:
                first = np.arccos(min(self.nyquist / radius * _MORE, 1)) * _LESS
                last = np.arcsin(min(self._most_damping(radius) * _MORE, 1)) * _MORE
                curves.append(Arc(first, last, radius))
        if closed:
            curves.append(Line(self.low * _LESS, min(self.high, self.nyquist) * _MORE, 0, 1j))
        if closed and self.step:
            curves += self._chord(1j * self.nyquist, -1, self._most_decay_at_nyquist())
        return [curve for curve in curves if curve.start < curve.end]

    def _chord(self, foot: complex, direction: complex, longest: float) -> list[Curve]:
        """The part within the band of a line that starts at its nearest point to the origin."""
        start = _other_side(self.low * _LESS, abs(foot))
        end = min(_other_side(self.high * _MORE, abs(foot)), longest * _MORE)
        return [Line(start, end, foot, direction)]

    @abstractmethod
    def _clearance(self, poles: Array) -> Array:
        """The distance by which each pole meets the condition, whatever the band."""

    @abstractmethod
    def _limit(self) -> list[Curve]:
        """Where, within the band, the condition holds with equality."""

    @abstractmethod
    def _most_damping(self, radius: float) -> float:
        """The largest damping ratio that fails at this natural frequency."""

    @abstractmethod
    def _most_decay_at_nyquist(self) -> float:
        """The largest decay rate that fails at the Nyquist frequency."""


@dataclass(frozen=True)
class Underdamped(Region):
    """A damping ratio of at most `damping`, which is below one."""

    damping: float

    @property
    def _cosine(self) -> float:
        return _other_side(1, self.damping)

    def _clearance(self, poles: Array) -> Array:
        return -poles.real * self._cosine - self.damping * abs(poles.imag)

    def _limit(self) -> list[Curve]:
        return self._chord(0, complex(-self.damping, self._cosine), self.nyquist / self._cosine)

    def _most_damping(self, radius: float) -> float:
        return self.damping

    def _most_decay_at_nyquist(self) -> float:
        return self.nyquist * self.damping / self._cosine


@dataclass(frozen=True)
class Slow(Region):
    """A decay rate of at most `decay`."""

    decay: float

    def _clearance(self, poles: Array) -> Array:
        return -poles.real - self.decay

    def _limit(self) -> list[Curve]:
        return self._chord(-self.decay, 1j, self.nyquist)

    def _most_damping(self, radius: float) -> float:
        return self.decay / radius

    def _most_decay_at_nyquist(self) -> float:
        return self.decay


@dataclass(frozen=True)
class Fast(Region):
    """Every pole in the band, whose `high` is infinite. A sampled pole at z = 0 is among them.

    The loop must have no delay, so that its poles are eigenvalues. For those the Nyquist frequency
    is no boundary, and it is left out.
    """

    def _clearance(self, poles: Array) -> Array:
        return np.zeros(poles.shape)

    def _limit(self) -> list[Curve]:
        return []

    def _most_damping(self, radius: float) -> float:
        return 1.0

    def _most_decay_at_nyquist(self) -> float:
        return 0.0


def _other_side(hypotenuse: float, side: float) -> float:
    """Of a right triangle; zero if there is none."""
    return float(np.sqrt(max(hypotenuse - side, 0)) * np.sqrt(hypotenuse + side))


def as_eigenvalues(s: Any, step: float) -> Any:
    return np.expm1(step * s) / step if step else s


def as_poles(eigenvalues: Array, step: float) -> Array:
    """The points s, by the principal logarithm. That of z = 0 is minus infinity."""
    eigenvalues = eigenvalues.astype(complex)
    if not step:
        return eigenvalues
    change = step * eigenvalues
    with np.errstate(divide="ignore", invalid="ignore"):
        near_one = np.log1p(2 * change.real + abs(change) ** 2) / 2
        growth = np.where(abs(change) < 0.5, near_one, np.log(abs(1 + change)))
    return growth / step + 1j * (np.angle(1 + change) / step)
