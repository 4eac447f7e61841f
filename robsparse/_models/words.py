"""Counts and lists as they read in a sentence."""

from __future__ import annotations

from collections.abc import Iterable

_SINGULAR = {
    "entries": "entry",
    "sensors and actuators": "sensor or actuator",
}


def counted(number: float, plural: str) -> str:
    """As in "3 links" and "1 link"."""
    noun = _SINGULAR.get(plural, plural.removesuffix("s")) if number == 1 else plural
    return f"{number:.15g} {noun}"


def joined(items: Iterable[str]) -> str:
    """As in "a", "a and b" and "a, b and c"."""
    words = list(items)
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"
