"""The user's own goals on norms and on margins, each judged on the loop of its `goal_plant`.

A figure is in units of the goal's limit, so that 1 meets it. Every block counts as constant here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.support.arrays import Array
from ..._numerics.systems.equations import lyapunov, schur
from ..._numerics.systems.frequency import adjoint, climb, distinct, frequency_grid, local_peaks
from ..._numerics.systems.time_domain import advanced
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import GaussNewton, SampledHessian
from .goal import Cost, Evaluation, Goal


@dataclass(frozen=True)
class Specified(Goal):
    """A goal of the user's, by its `index` among them. Its figure is in units of `unit`."""

    index: int = -1
    unit: float = 1.0

    name = figure = "goals"
    needs_reference, reads_response = False, True
    steps, optimism = 4, 1e-4

    def proved(self, design: Any) -> float:
        return max(row._shortfall for row in design.goals if row._goal == self.index)


class H2Norm(Specified):
    """The H2 norm from d to z. In continuous time, the structure rules out a feedthrough."""

    power = 2

    def cost(self, plant: SearchPlant) -> Cost:
        return _H2Cost((plant.given.units.h2 / self.unit) ** 2)


class Stabilising(H2Norm):
    """The same in the loop's own units, for the short and smooth fits that stabilise it."""

    steps = 1

    def cost(self, plant: SearchPlant) -> Cost:
        return _H2Cost(1.0)


class HinfNorm(Specified):
    """The H-infinity norm from d to z."""

    def cost(self, plant: SearchPlant) -> Cost:
        return _PeakCost(plant.given.units.hinf / self.unit, is_structured=False)


class DiskMargin(Specified):
    """The peak of mu for ``S - I / 2``, whose `unit` is the reciprocal of the disk's size."""

    def cost(self, plant: SearchPlant) -> Cost:
        return _PeakCost(plant.given.units.hinf / self.unit, is_structured=True)


class _H2Cost(Cost):
    """``tr(C X C') + |D|^2 / h``, with X the covariance, times a `scale`."""

    def __init__(self, scale: float) -> None:
        self._scale = scale

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        (A, B, C, D), (d, _, u, z, _, y), step = closed.matrices, closed.ports, closed.step
        bandwidth = 1 / step if step else 0.0
        form = schur(A, step)
        X = lyapunov(form, B[:, d] @ B[:, d].T)
        square = np.vdot(C[z] @ X, C[z]) + bandwidth * np.vdot(D[z, d], D[z, d])

        def gradient() -> tuple[Array, Array]:
            Q, XC = lyapunov(form.transposed, C[z].T @ C[z]), X @ C[y].T
            z_with_y = C[z] @ XC + bandwidth * D[z, d] @ D[y, d].T
            x_with_y = advanced(A, XC, step) + B[:, d] @ D[y, d].T
            return 2 * self._scale * (B[:, u].T @ Q @ x_with_y + D[z, u].T @ z_with_y), theta

        def curvature(factor: float) -> GaussNewton:
            outputs = np.r_[z, len(C) - closed.K.shape[1] : len(C)]
            own = closed.matrices.part(outputs, np.r_[d, closed.controls])
            return GaussNewton(own, closed.K.shape, (step, bandwidth), factor * self._scale)

        return Evaluation(self._scale * max(float(square), 0.0), gradient, curvature)


@dataclass(frozen=True)
class _Sampling:
    """How closely a peak is sought."""

    grid: int  # frequencies across the poles' range, beside those of the poles themselves
    peaks: int  # local maxima whose tops are sought
    rounds: int


_IN_FIT, _IN_SURVEY = _Sampling(16, 4, 3), _Sampling(150, 10, 6)
_SWEEPS = 12  # of Osborne's balancing


class _PeakCost(Cost):
    """The largest singular value over frequency, times a `scale`.

    The peak is sought for every trial gain: with no reference to stay near, resonances move too
    far for fixed samples. If it `is_structured`, each response is balanced by a diagonal first.
    """

    def __init__(self, scale: float, *, is_structured: bool) -> None:
        self._scale, self._is_structured = scale, is_structured

    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation:
        omega, values = self._sampled(closed, samples, _IN_FIT)
        top, z, d = omega[[values.argmax()]], closed.ports.z, closed.ports.d
        peak = float(values.max())

        def gradient() -> tuple[Array, Array]:
            N, scales = self._balanced(closed.response(z, d)(top))
            U, _, Vh = np.linalg.svd(N)
            left, right = U[:, :, :1] * scales, adjoint(Vh)[:, :, :1] / scales
            return self._scale * closed.pulled_back(z, d, top, left, right), theta

        def curvature(factor: float) -> SampledHessian:
            """A frequency weighs more, the less room its response has below the peak."""
            scales = self._balanced(closed.response(z, d)(omega))[1]
            T = closed.response(z, closed.controls)(omega) * scales
            Y = closed.response(closed.measurements, d)(omega) / scales.swapaxes(1, 2)
            weights = 1 / (1.1 - values / (peak or 1))
            size = factor * self._scale / (peak or 1)
            return SampledHessian(T, Y, size * weights / weights.sum())

        return Evaluation(self._scale * peak, gradient, curvature)

    def survey(self, closed: ClosedLoop, theta: Array, known: Array) -> tuple[float, Array]:
        omega, values = self._sampled(closed, known, _IN_SURVEY)
        return self._scale * float(values.max()), omega[local_peaks(values)[: _IN_SURVEY.peaks]]

    def _sampled(self, closed: ClosedLoop, known: Array, how: _Sampling) -> tuple[Array, Array]:
        response, poles = closed.response(closed.ports.z, closed.ports.d), closed.resolvent.poles

        def gain(omega: Array) -> Array:
            N = self._balanced(response(omega))[0]
            gram = N @ adjoint(N) if N.shape[1] < N.shape[2] else adjoint(N) @ N
            return np.sqrt(abs(np.linalg.eigvalsh(gram)[:, -1]))

        grid = frequency_grid(poles, how.grid, to_infinity=True)
        ringing = poles[poles.imag > 0]
        flanks = abs(ringing.imag + np.outer([-1, 0, 1], ringing.real)).ravel()
        omega = distinct(np.concatenate([grid, flanks, known]))
        return climb(gain, omega, gain(omega), how.peaks, how.rounds)

    def _balanced(self, N: Array) -> tuple[Array, Array]:
        """``diag(s) N inv(diag(s))`` for each of a stack, and each s as a column."""
        if not self._is_structured or N.shape[1] == 1:
            return N, np.ones((len(N), 1, 1))
        sizes = abs(N) ** 2 * (1 - np.eye(N.shape[1]))
        floor = 1e-12 * sizes.sum(axis=(1, 2), keepdims=True) + 1e-200
        squares = np.ones((*N.shape[:2], 1))
        for _ in range(_SWEEPS):
            rows = squares * (sizes @ (1 / squares))
            columns = (sizes.swapaxes(1, 2) @ squares) / squares
            squares = squares * ((columns + floor) / (rows + floor)) ** 0.25
        scales = np.sqrt(squares)
        return N * scales / scales.swapaxes(1, 2), scales
