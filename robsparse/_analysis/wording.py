"""What a certificate and a report of goals both say: why a proof failed, and what one covers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._models.controllers.links import Links, link_name
from .._models.plants.plant import Plant
from .._models.scaled.perturbations import Deltas
from .._models.scaled.scaled_system import System
from .._models.uncertain.expressions import in_words
from .._numerics.support.arrays import Array
from .._numerics.support.tables import rounded_text, some

_NO_ROOM = (
    "the loop is too near to instability, or its terms cancel too closely, "
    "for a proof in double precision"
)


def why_unproved(closed: System, margin: float) -> str:
    is_constant = closed.channels.any_constant
    if margin < 1 and len(closed.channels.delays):
        return "stability under the delays was not proved within the work that effort allows"
    if margin < 1 and (margin > 0 or is_constant):
        factor = rounded_text(margin, 4, up=False)
        return f"stability is proved for only {factor} times the uncertainty"
    return "no bound was proved within the work that effort allows" if is_constant else _NO_ROOM


def why_unstable(closed: System, delta: Array) -> str:
    named = Deltas(closed.channels).by_name(delta)
    place = in_words({name: x for name, x in named.items() if np.ndim(x) == 0}) or "some Delta"
    if len(closed.channels.delays):
        reason = "some delays in range make the loop unstable"
        return f"{reason} at {place}" if delta.any() else reason
    # Along the ray to delta, the algebraic loop is singular where one of these gains reaches one.
    gains = np.linalg.eigvals(closed.feedback_path().matrices.D @ delta)
    if ((gains.real > 0.999) & (abs(gains.imag) < 1e-9)).any():
        return f"the algebraic loop is ill-posed within the uncertainty, at or before {place}"
    return f"the loop is not stable at {place}"


def network_notes(plant: Plant, links: Links, K: Array) -> list[str]:
    """Which of a gain's links the bounds allow to be late, and which to be lost."""
    notes, in_use = [], (K != 0) & (links.labels >= 0)

    def names(entries: Sequence[Array]) -> str:
        return some([link_name(each, plant.signals) for each in entries], 3)

    late = links.late_entries(K)
    for longest in sorted({links.delay[each].max() for each in late}, reverse=True):
        own = [each for each in late if links.delay[each].max() == longest]
        where = (
            "every link" if (links.delay[in_use] == longest).all() and in_use.any() else names(own)
        )
        unit = " samples" if plant.sampled else ""
        notes.append(f"the bounds hold with constant delays of up to {longest:g}{unit} on {where}")
    lost = [links.without(K, link) != K for link in links.failures(K != 0)]
    if lost and np.any(lost, axis=0)[K != 0][_travels(K, plant.order)].all():
        are_entries = plant.order and all(each.sum() == 1 for each in lost)
        what = "entry of Bk, Ck or Dk" if are_entries else "link"
        notes.append(f"the bounds hold with any one {what} lost")
    elif lost:
        notes.append(f"the bounds hold with one of these links lost, and no other: {names(lost)}")
    if len(notes) > 4:  # every link has a delay of its own
        notes[3 : -1 if lost else None] = ["and with the shorter delays given for other links"]
    return notes or ["no link in use is one that may be late or lost"]


def _travels(K: Array, order: int) -> Array:
    """For each non-zero entry, whether it is more than a wire among the controller's states."""
    rows, columns = np.nonzero(K)
    return (rows >= order) | (columns >= order)
