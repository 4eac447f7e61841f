"""The worst pole of one admissible loop, with its true delays. Nothing here is trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._models.scaled.perturbations import delayed, perturbed
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import EPS, TINY
from ..._numerics.matrices.state_space import joined
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_scales import eigenvalues
from ..cells.boundary_cells import cascade
from ..cells.regions import as_eigenvalues, as_poles
from ..worst.search import Sample, Scenario, Slopes
from .levels import port_delays

_NEWTON_STEPS, _SETTLED = 30, 1e-7
_FAR_TURNS = 1000  # of a delay's phase
_NEAR_BAND = 1.1  # an approximant's pole this far outside the band may have its root inside


class _Root(NamedTuple):
    """A pole s, and how it moves: by ``entering dDelta read`` for a further perturbation."""

    s: complex
    entering: Array
    read: Array


class WorstPole:
    """Measures a scenario by minus the least `merit` of its poles in a band of frequencies.

    The merit takes points s, and is larger for a better pole. `best` is that of an empty band.
    """

    def __init__(
        self, system: System, merit: Callable[[Array], Array], band: Array, best: float
    ) -> None:
        self._system, self._merit, self._band, self._best = system, merit, band, best

    def __call__(self, scenario: Scenario) -> Sample:
        try:
            system = perturbed(self._system, scenario.delta)
            A = delayed(system, scenario.delays, self._band[self._band < np.inf].max()).A
            blocks = (A[np.ix_(group, group)] for group in cascade(A != 0))
            guesses = as_poles(np.concatenate(list(map(eigenvalues, blocks))), system.step)
        except np.linalg.LinAlgError:  # the loop is ill-posed
            return Sample(0.0)
        guesses = np.append(guesses[guesses.imag >= 0], _far_roots(system, scenario.delays))
        is_late = scenario.delays.any()
        guesses = guesses[self._in_band(guesses, _NEAR_BAND if is_late else 1)]
        least, worst = self._best, None
        merits = self._merit(guesses)
        for k in np.argsort(merits):
            if merits[k] >= least:
                break
            root = _newton(system, scenario.delays, guesses[k]) if is_late else None
            s = np.array([guesses[k] if root is None else root.s])
            is_true = root is not None or not is_late
            if is_true and self._in_band(s, 1)[0] and self._merit(s)[0] < least:
                least, worst = float(self._merit(s)[0]), s[0]
        return Sample(-least, lambda: self._slopes(system, scenario.delays, worst))

    def _in_band(self, poles: Array, room: float) -> Array:
        return (self._band[0] / room <= abs(poles)) & (abs(poles) <= self._band[1] * room)

    def _slopes(self, system: System, delays: Array, s: complex | None) -> Slopes | None:
        root = None if s is None or not np.isfinite(s) else _newton(system, delays, s)
        if root is None or not root.s:
            return None
        change = 1e-6 * abs(root.s)
        here, right, above = self._merit(root.s + change * np.array([0, 1, 1j]))
        downhill = complex(here - right, above - here) / change
        return Slopes((downhill * np.outer(root.entering, root.read)).real)


def _far_roots(system: System, shares: Array) -> Array:
    """Guesses far up the chains of poles that a delay makes around a feedthrough D.

    With equal delays, those tend to where ``(exp(-s tau) - 1) D`` has an eigenvalue of one.
    """
    tau = port_delays(system.channels, shares)
    if system.step or not tau.any():
        return np.zeros(0)
    late = np.flatnonzero(tau) - len(tau)
    gains = np.linalg.eigvals(system.matrices.D[np.ix_(late, late)]).astype(complex)
    gains = gains[(gains != 0) & (gains != -1)]
    return (2j * np.pi * _FAR_TURNS - np.log(1 + 1 / gains)) / tau.max()


def _newton(system: System, shares: Array, s: complex) -> _Root | None:
    """The pole near s, or None if the iteration does not settle.

    With the delays' ``F = exp(-s tau) - 1`` and the eigenvalue e of s, a pole makes this singular::

        M(s) = [[e I - A, -B], [-F C, I - F D]]

    Each step is one of inverse iteration on both null vectors, and one of Newton's method.
    """
    step, n = system.step, len(system.A)
    whole, tau = joined(system.matrices), port_delays(system.channels, shares)
    rows, columns = (np.append(np.arange(n), np.arange(k - len(tau), k)) for k in whole.shape)
    loop = whole[np.ix_(rows, columns)]
    right = left = np.exp(1j * np.arange(len(loop)))
    for count in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            factors = np.append(np.ones(n), np.expm1(-s * tau))
            diagonal = np.append(np.full(n, as_eigenvalues(s, step)), np.ones(len(tau)))
            M = np.diag(diagonal) - factors[:, None] * loop
            slope = np.diag(np.exp(step * s) * (np.arange(len(M)) < n))
            slope[n:] = (tau * np.exp(-s * tau))[:, None] * loop[n:]
            lu, pivots, _ = lapack.zgetrf(M)
            np.fill_diagonal(lu, np.where(lu.diagonal() == 0, EPS * abs(s), lu.diagonal()))
            right = lapack.zgetrs(lu, pivots, slope @ right)[0]
            left = lapack.zgetrs(lu, pivots, left @ slope, trans=1)[0]
            right, left = right / abs(right).max(), left / abs(left).max()
            scale = left @ slope @ right
            change = (left @ M @ right) / scale
        if not np.isfinite(change):
            return None
        s -= change
        if count and abs(change) <= _SETTLED * abs(s) + TINY:
            entering = (left * factors) @ whole[rows, n + system.d :] / scale
            s = complex(s.real, np.angle(np.exp(1j * step * s.imag)) / step) if step else s
            return _Root(s, entering, whole[n + system.z :, columns] @ right)
    return None
