"""The network of a PID controller, whose link is one pair of a control and a measurement."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..plants.plant import Plant
from .links import Links, make_links
from .pid import PIDLayout
from .structure import make_structure


def with_pid_links(plant: Plant, layout: PIDLayout, groups: Any, delay: Any, survive: Any) -> Plant:
    """As `with_links`, for arguments that have the PID's shape. A pair's terms travel together."""
    pairs = make_structure(layout.shape, None, None, groups)
    given = make_links(pairs.labels, 0, plant.sampled, delay, survive, pairs.second)
    if not (given.delay.any() or given.fallible.any()):
        return plant
    links = Links(
        labels=layout.spread(given.labels, -1),
        delay=layout.spread(given.delay, 0),
        fallible=layout.spread(given.fallible, False),
    )
    if given.second is not None and given.second_fallible is not None:
        second_fallible = layout.spread(given.second_fallible, False)
        links = replace(
            links, second=layout.spread(given.second, -1), second_fallible=second_fallible
        )
    return replace(plant, links=links)
