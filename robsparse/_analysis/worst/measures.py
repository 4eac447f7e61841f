"""What a perturbation does to a system: a value, and its gradient in a further perturbation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..._numerics.forms.fractional import Remainder
from ..._numerics.support.arrays import Array
from ..._numerics.systems.frequency import Resolvent, modal_form
from ..._numerics.systems.time_domain import abscissa, growth
from ..norms.level_sets import Peak
from ..norms.nominal import NO_MULTIPLIERS, h2_gradient, h2_square


class WorstCaseSample(NamedTuple):
    """A measure of a system under the perturbation `delta`."""

    value: float
    gradient: Array  # in Delta
    delta: Array
    frequency: float = np.nan  # of a peak, in scaled units


# Takes a stable system in which a perturbation is in force, and that perturbation.
Measure = Callable[[System, Array], WorstCaseSample]


def squared_h2(system: System, delta: Array) -> WorstCaseSample:
    """The squared H2 norm from d to z."""
    nominal = system.nominal()
    if nominal.lacks_h2():
        return WorstCaseSample(np.inf, 0 * delta, delta)
    square, X = h2_square(system)
    return WorstCaseSample(0.0 if nominal.is_silent() else square, h2_gradient(system, X), delta)


def squared_hinf(system: System, delta: Array) -> WorstCaseSample:
    """The squared H-infinity norm from d to z.

    With the response N at the peak, and the first singular vectors u and v of its part N_zd, the
    norm changes by ``Re(u* N_zw dDelta N_vd v)``.
    """
    nominal, z, d = system.nominal().continuous, system.z, system.d
    if nominal.is_silent():
        return WorstCaseSample(0.0, 0 * delta, delta, 0.0)
    peak = Peak(nominal)
    value = peak.at(NO_MULTIPLIERS)
    _, B, C, D = system.continuous.matrices
    N = Resolvent(nominal.form).transfer(C, B, D)(peak.summits[:1])[0]
    U, _, V = np.linalg.svd(N[:z, :d], full_matrices=False)
    gradient = np.outer(U[:, 0].conj() @ N[:z, d:], N[z:, :d] @ V[0].conj()).real
    return WorstCaseSample(value**2, 2 * value * gradient, delta, float(peak.summits[0]))


MEASURES = {"h2": squared_h2, "hinf": squared_hinf}


def _pole_sensitivities(system: System) -> tuple[Array, Array, Array] | None:
    """The poles, and for each a row of `entering` and of `read`; None if A has no modal form.

    Pole k moves towards instability by ``Re(entering[k] dDelta read[k])``.
    """
    A, B, C, _ = system.feedback_path().matrices
    modes = modal_form(A, np.inf)
    if modes is None:
        return None
    poles, V, W = modes
    outward = np.exp(-1j * np.angle(1 + system.step * poles))
    return poles, outward[:, None] * (W @ B), (C @ V).T


def instability(system: System, delta: Array) -> WorstCaseSample:
    """How fast the least stable mode grows."""
    modes = _pole_sensitivities(system)
    if modes is None:
        return WorstCaseSample(abscissa(system.A, system.step), 0 * delta, delta)
    poles, entering, read = modes
    rates = growth(poles, system.step)
    k = rates.argmax()
    return WorstCaseSample(float(rates[k]), np.outer(entering[k], read[k]).real, delta)


def mode_corners(system: System, deltas: Deltas, most: int = 12) -> list[Array]:
    """The extreme perturbations that, to first order, push each of the most movable modes out."""
    modes = _pole_sensitivities(system)
    if modes is None:
        return []
    poles, entering, read = modes
    reach = np.linalg.norm(entering, axis=1) * np.linalg.norm(read, axis=1)
    order = np.argsort(reach / growth(poles, system.step))
    chosen = order[poles[order].imag >= 0][:most]
    gradients = (np.outer(entering[k], read[k]).real for k in chosen)
    return [deltas.nearest(1e3 * deltas.direction(gradient)) for gradient in gradients]


def beside_singularities(system: System, deltas: Deltas, rays: list[Array]) -> list[Array]:
    """Either side of where a denominator first vanishes on these rays.

    A pole passes through infinity there, and may be unstable only in a narrow window. On the ray
    ``t Delta``, that is at ``t = 1 / top``, for the top real eigenvalue of ``D_vw Delta``.
    """
    direct = system.feedback_path().matrices.D
    if not direct.any():
        return []
    acting = system.channels.acting
    is_linear = np.array([not isinstance(acting[i], Remainder) for i in system.channels.of_row])
    rays = [ray for ray in rays if np.isfinite(ray).all()]
    gains = [np.linalg.eigvals(direct @ (ray * is_linear)) for ray in rays]
    tops = [each.real[abs(each.imag) < 1e-6 * abs(each)].max(initial=0) for each in gains]
    pairs = sorted(zip(tops, rays, strict=True), key=lambda pair: -pair[0])
    return [deltas.times(x / top, ray) for top, ray in pairs if top > 1 for x in (0.999, 1.001)]
