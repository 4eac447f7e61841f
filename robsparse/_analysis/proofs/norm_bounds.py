"""Tighter bounds on a norm for constant blocks: by cells, and by Popov multipliers."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.integrate import trapezoid

from ..._models.scaled.kinds import MATRIX
from ..._models.scaled.perturbations import frozen
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import Units
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.frequency import Resolvent, frequency_grid
from ..cells import covariance
from ..cells.bands import Bands
from ..cells.covariance import Covariance
from ..cells.response import Unproved
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..lemmas import popov
from ..lemmas.bounds import Stability
from ..lemmas.witness import Proof, Witness, in_user_units
from ..norms.lemma_gains import Gains
from ..worst.adversary import Adversary

_RESOLUTION = 1e-14  # a squared norm below this is lost in the cells' own errors
_SHIFTS = np.linspace(-3, 8, 45)  # tried on the log-multipliers of the blocks that may vary
_SAMPLES, _GRID_POINTS = 8, 120


class Bound(NamedTuple):
    """A scaled bound on a norm, and what proves it. A silent system needs only to be stable."""

    value: float = np.inf
    proof: Proof | CellWitness | None = None

    def for_user(self, units: Units, norm: str) -> tuple[float, Witness | CellWitness | None]:
        if isinstance(self.proof, Proof):
            return self.proof.witness(units, hinf=norm == "hinf")
        return in_user_units(self.value, getattr(units, norm)), self.proof


class Tightening:
    """Lowers a bound for a robustly stable system towards what its `adversary` attains."""

    def __init__(self, system: System, norm: str, adversary: Adversary, work: Work) -> None:
        self._system, self._norm, self._adversary, self._work = system, norm, adversary, work
        self.best, self._least, self._seen = Bound(), _RESOLUTION, 0.0

    def run(self, start: Bound, known: float = 0.0) -> Bound:
        """Improve on `start`. Nothing is gained below the squared norm `known`."""
        system, work = self._system, self._work
        self.best, self._least = start, max(known, _RESOLUTION)
        if self._norm == "h2" and system.lacks_h2():
            return start
        if system.is_silent():
            return min(start, Bound(0.0), key=lambda bound: bound.value)
        methods = [self._by_bands]
        if self._norm == "h2":
            methods = [self._by_covariance, self._by_popov, self._by_bands]
        for method in methods:
            if self.best.value**2 > self._floor() * (1 + work.tol) ** 2:
                work.allow(system.channels.axes)
                with suppress(Unproved):
                    method()
        return self.best

    @property
    def attained(self) -> float:
        """The largest squared norm found. In discrete time the cells see fractions of a sample."""
        return max(self._adversary.best.value, 0.0 if self._system.step else self._seen)

    def _floor(self) -> float:
        return max(self._adversary.best.value, self._least, self._seen)

    def _keep(self, cells: Bands | Covariance) -> None:
        value = max(cells.tree.bound(), 0) ** 0.5 * (1 + 1e-12)
        if value < self.best.value:
            self.best = Bound(value, cells.witness())

    def _by_covariance(self) -> None:
        if self._work.affords(covariance.first_cost(self._system)):
            cells = Covariance(self._system)
            if MATRIX in self._system.channels.kinds:  # then it may stall above the tolerance
                self._work.allow(self._system.channels.axes, 0.2)
            with self._work.keeping_progress():
                cells.refine(self._work, self._floor, self._adversary.offer)
            self._keep(cells)

    def _by_popov(self) -> None:
        if popov.applies(self._system) and self._work.affords():
            with self._work.keeping_progress():
                found = Bound(*popov.Popov(self._system).least())
                self.best = min(self.best, found, key=lambda bound: bound.value)

    def _by_bands(self) -> None:
        def suspects(reals: Array, promised: Array) -> None:
            if self._norm == "hinf" and promised.max() > 1.001 * self._floor():
                self._adversary.offer(reals[promised.argmax()])
                if len(self._system.channels.delays):  # the cells see phases that it has not tried
                    self._seen = float(promised.max(where=promised < np.inf, initial=self._seen))

        cells = Bands(self._system, self._norm, self._fixed)
        if self.best.value < np.inf and not self._work.affords(cells.first_cost):
            return
        with self._work.keeping_progress():
            cells.refine(self._work, self._floor, suspects, must_prove=self.best.value == np.inf)
        self._keep(cells)

    @cached_property
    def _fixed(self) -> Array:
        """The multipliers of the blocks that may vary, chosen on samples of the constant ones."""
        system, deltas = self._adversary.system, self._adversary.deltas
        if system.channels.constant.all():
            return np.zeros(0)
        samples = [
            frozen(system, x) for x in (self._adversary.best.delta, *deltas.starts(_SAMPLES, 0))
        ]
        if not all(sample.is_stable for sample in samples):
            raise Unproved
        start = max(map(Stability, samples), key=lambda test: test.load).multipliers
        if start is None:
            raise Unproved
        squares = np.max([self._squares(sample, start) for sample in samples], axis=0)
        squares = np.maximum(squares, np.append(np.inf, squares[:-1]))  # a step clear of the edge
        if squares.min() == np.inf:
            raise Unproved
        self._least = max(self._least, squares.min())
        return np.exp(start + _SHIFTS[squares.argmin()])

    def _squares(self, sample: System, start: Array) -> list[float]:
        """For each shift of the log-multipliers, about the squared bound that they give."""
        (_, B, C, D), resolvent = sample.continuous.matrices, Resolvent(sample.continuous.form)
        omega = frequency_grid(resolvent.poles, _GRID_POINTS, to_infinity=self._norm == "hinf")
        N = resolvent.transfer(C, B, D)(omega)
        gains = (Gains(N, sample.channels, start + shift) for shift in _SHIFTS)
        if self._norm == "hinf":
            return [each.values.max() ** 2 for each in gains]
        weight = 1 / np.pi / (1 + (sample.step * omega / 2) ** 2)
        return [trapezoid(each.traces * weight, omega) for each in gains]
