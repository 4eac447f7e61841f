"""What a certificate and a report of goals both say: why a proof failed, and what one covers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._models.controllers.link_labels import links_in
from .._models.controllers.links import Links, is_of_pid, link_name
from .._models.plants.plant import Plant
from .._models.scaled.perturbations import Deltas
from .._models.scaled.scaled_system import System
from .._models.uncertain.expressions import in_words
from .._models.words import counted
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
    notes, used = [], K != 0
    linked, local = used & (links.labels >= 0), _local(plant, links, K)

    def names(entries: Sequence[Array]) -> str:
        return some([link_name(each, plant.signals) for each in entries], 3)

    late = links.late_entries(K)
    for longest in sorted({links.delay[each].max() for each in late}, reverse=True):
        where = names([each for each in late if links.delay[each].max() == longest])
        if linked.any() and (links.delay[linked] == longest).all():
            if (links.delay[local] == longest).all():
                where = "every link in use"
            elif not links.delay[local].any():
                where = "every link in use, but with none on the local entries"
        length = counted(longest, "samples") if plant.sampled else f"{longest:g}"
        notes.append(f"the bounds hold with constant delays of up to {length} on {where}")
    failures = links.failures(used)
    lost = [links.without(K, link) != K for link in failures]
    may_all_fail = len(failures) == len(links_in(used, links.labels, links.second))
    if lost and may_all_fail and not local.any():
        are_entries = plant.order and all(each.sum() == 1 for each in lost)
        what = "entry of Bk, Ck or Dk" if are_entries else "link"
        notes.append(f"the bounds hold with any one {what} lost")
    elif lost:
        notes.append(f"the bounds hold with one of these links lost, and no other: {names(lost)}")
    if len(notes) > 4:  # every link has a delay of its own
        notes[3 : -1 if lost else None] = ["and with the shorter delays given for other links"]
    return notes or ["no link in use is one that may be late or lost"]


def _local(plant: Plant, links: Links, K: Array) -> Array:
    """The entries in use that need no link, other than the wires inside a controller."""
    local, order = (K != 0) & (links.labels < 0), plant.order
    local[:order, :order] = False
    if is_of_pid(plant.signals):  # Bk and Ck hold its wires, and more terms of the pairs in Dk
        local[:order] = local[:, :order] = False
    return local
