"""The least disk that destabilises one admissible loop. Nothing here is trusted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._models.scaled.perturbations import delayed, perturbed
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import TINY
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import (
    Resolvent,
    adjoint,
    climb,
    extended,
    frequency_grid,
    local_peaks,
)
from ..._numerics.systems.time_domain import true_frequency, tustin_poles
from ..worst.search import Sample, Scenario, Slopes
from .levels import port_delays

_GRID_POINTS, _PEAKS, _ROUNDS = 80, 3, 6
_BELOW = np.geomspace(1e-3, 0.2, 8)  # times the slowest pole: mu may peak there, unlike a norm
_ROUGH_STEPS, _FINE_STEPS = 10, 100  # of the power iteration


class PeakMu:
    """Measures a scenario by a lower bound on the peak of mu from d to z, in scaled units.

    Delta is complex and diagonal. Each value is the spectral radius of the response, with the true
    delays and with a phase on each output, so a disk of its reciprocal does destabilise.
    """

    def __init__(self, system: System) -> None:
        self._system = system

    def __call__(self, scenario: Scenario) -> Sample:
        try:
            system = perturbed(self._system, scenario.delta)
            late = delayed(system, scenario.delays)
            poles = tustin_poles(np.linalg.eigvals(late.A), system.step)
            response, loops = _response(system, scenario.delays), system.d

            def gain(omega: Array) -> Array:
                return _least_mu(response(omega)[:, :loops, :loops], _ROUGH_STEPS)[0]

            omega = frequency_grid(poles, _GRID_POINTS, to_infinity=True)
            more = np.append(abs(poles), abs(poles).min() * _BELOW)
            omega, values = extended(gain, omega, gain(omega), more)
            omega, values = climb(gain, omega, values, _PEAKS, _ROUNDS)
            N = response(omega[local_peaks(values)[:_PEAKS]])
            values, phases = _least_mu(N[:, :loops, :loops], _FINE_STEPS)
        except np.linalg.LinAlgError:  # the loop is ill-posed
            return Sample(np.inf)
        k = values.argmax()
        return Sample(float(values[k]), lambda: _slopes(N[k], phases[k]))


def _response(system: System, shares: Array) -> Callable[[Array], Array]:
    """The response between all ports at Tustin's frequencies, with the delays in force."""
    _, B, C, D = system.matrices
    prompt = Resolvent(system.A, system.step).transfer(C, B, D)
    tau = port_delays(system.channels, shares)
    late = slice(-len(tau), None)

    def at(omega: Array) -> Array:
        N = prompt(omega)
        if not tau.any():
            return N
        F = np.expm1(-1j * true_frequency(omega, system.step)[:, None] * tau)[:, :, None]
        w = np.linalg.solve(np.eye(len(tau)) - F * N[:, late, late], F * N[:, late])
        return N + N[:, :, late] @ w

    return at


def attained_mu(M: Array) -> Array:
    """For a stack, lower bounds on mu: the search's own, or the best of one loop on its own."""
    alone = abs(np.diagonal(M, axis1=1, axis2=2)).max(axis=1)
    return np.maximum(_least_mu(M, _FINE_STEPS)[0], alone)


def _least_mu(M: Array, steps: int) -> tuple[Array, Array]:
    """For a stack, the spectral radii of ``phases * M`` and those phases, by a power iteration."""
    if M.shape[-1] == 1:
        return abs(M[:, 0, 0]), np.ones(M.shape[:2])
    b = w = adjoint(np.linalg.svd(M)[2][:, :1])
    for _ in range(steps):
        a = _normalised(M @ b)
        w = _normalised(adjoint(M) @ (abs(w) * np.exp(1j * np.angle(a))))
        b = abs(a) * np.exp(1j * np.angle(w))
    phases = np.exp(1j * (np.angle(w) - np.angle(a)))
    return abs(np.linalg.eigvals(phases * M)).max(axis=1), phases[:, :, 0]


def _normalised(vectors: Array) -> Array:
    return vectors / (abs(vectors).max(axis=1, keepdims=True) + TINY)


def _slopes(N: Array, phases: Array) -> Slopes | None:
    """The gradient of that spectral radius in a further perturbation."""
    k = len(phases)
    values, right = np.linalg.eig(phases[:, None] * N[:k, :k])
    top = abs(values).argmax()
    left = np.linalg.pinv(right)[top] * phases * np.exp(-1j * np.angle(values[top]))
    return Slopes(np.outer(left @ N[:k, k:], N[k:, :k] @ right[:, top]).real)
