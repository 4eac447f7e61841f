"""Whether a design leans on its model at higher frequencies than the reference does.

A certificate covers the model that was given. Modes that the model leaves out are usually fast,
so a loop that is much faster than the reference's, or has much more gain there, may excite them.
"""

from __future__ import annotations

import numpy as np

from .._analysis.scaled_loop import scaled_loop
from .._models.plants.plant import Plant
from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array
from .._numerics.systems.time_domain import in_steps

_FAR = 10  # times the reference's figure: a decade
_POINTS = 60  # frequencies at which two controllers with states are compared


def roll_off_advice(plant: Plant, K: Array) -> str:
    """A caution if a stabilising gain is far above the reference in either respect; else empty."""
    own, reference = (_pole_sizes(plant, gain) for gain in (K, plant.K_ref))
    if not reference.any():
        return ""
    ratios = {
        "bandwidth": own.max() / reference.max(),
        "high-frequency gain": _gain_ratio(plant, K, 10 * max(own.max(), reference.max())),
    }
    excess = [f"{name} is {ratio:.3g} times" for name, ratio in ratios.items() if ratio > _FAR]
    if not excess:
        return ""
    return (
        f"the design's {' and its '.join(excess)} the reference's, so dynamics that the model "
        "leaves out may make it unstable; certify it on a fuller model, or limit it with bounds"
    )


def _pole_sizes(plant: Plant, K: Array) -> Array:
    """The closed loop's natural frequencies; if sampled, its poles' distances from 1."""
    return abs(np.linalg.eigvals(in_steps(plant.closed(K), plant.sampled).A))


def _gain_ratio(plant: Plant, K: Array, highest: float) -> float:
    """The most by which the controller's gain above some frequency exceeds the reference's.

    The frequencies start at the loop's typical one. Each control and measurement is weighted by
    its coupling to the balanced states, so that its unit does not matter.
    """
    loop = scaled_loop(plant)
    order = plant.order
    weights = np.outer(np.linalg.norm(loop.Bu, axis=0), np.linalg.norm(loop.Cy, axis=1))
    highest = np.pi if plant.sampled else highest
    omega = np.geomspace(highest, min(plant.rate, highest), _POINTS) if order else np.ones(1)
    points = np.exp(1j * omega) if plant.sampled else 1j * omega

    def envelope(gain: Array) -> Array:
        Ak, Bk, Ck, Dk = split(gain, order)
        responses = (Dk + Ck @ _solved(point * np.eye(order) - Ak, Bk) for point in points)
        sizes = [np.linalg.norm(weights[order:, order:] * G) for G in responses]
        return np.maximum.accumulate(sizes)

    own, reference = envelope(K), envelope(plant.K_ref)
    return float((own[reference > 0] / reference[reference > 0]).max(initial=0))


def _solved(M: Array, B: Array) -> Array:
    """``inv(M) B``; zero at a frequency that is exactly one of the controller's poles."""
    try:
        return np.linalg.solve(M, B)
    except np.linalg.LinAlgError:
        return np.zeros_like(B)
