"""Signal names: reading them from a system, finding them, and making them fit to wire."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._numerics.support.tables import some
from ..words import counted

_PREFIXES = {"state": "x", "input": "u", "output": "y"}


@dataclass(frozen=True)
class Signals:
    """The names of the states and of the four groups of signals."""

    x: tuple[str, ...]
    d: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]
    k: tuple[str, ...] = ()  # the controller's states

    @property
    def rows(self) -> tuple[str, ...]:
        """What each row of the gain drives."""
        return self.k + self.u

    @property
    def columns(self) -> tuple[str, ...]:
        """What each column of the gain reads."""
        return self.k + self.y

    @property
    def states(self) -> list[str]:
        """Those of the closed loop."""
        return [*self.x, *(f"{name}'" if name in self.x else name for name in self.k)]

    @property
    def y_ports(self) -> list[str]:
        """The measurements' names on a system. One shared with a control would be wired to it."""
        return port_names(self.y, self.u)


def labels(sys: ct.InputOutputSystem, kind: str) -> list[str]:
    """One distinct name for each "state", "input" or "output".

    python-control keeps a repeated name for its last signal only; the others are numbered.
    """
    named = {i: name for name, i in getattr(sys, f"{kind}_index").items()}
    unnamed = [i for i in range(getattr(sys, f"n{kind}s")) if i not in named]
    numbered = port_names([f"{_PREFIXES[kind]}[{i}]" for i in unnamed], named.values())
    named.update(zip(unnamed, numbered, strict=True))
    return [named[i] for i in range(len(named))]


def port_names(names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """Names for inputs or outputs: without the dots that only states may have, and distinct.

    A name that is in use gets a prime.
    """
    ports = []
    used = set(taken)
    given = set(names)
    for name in names:
        port = name.replace(".", "_")
        while port in used or (port != name and port in given):
            port += "'"
        ports.append(port)
        used.add(port)
    return ports


def find_signals(sys: ct.InputOutputSystem, kind: str, wanted: Any, name: str) -> tuple[int, ...]:
    """The positions of the states, inputs or outputs that the argument `name` lists."""
    known = labels(sys, kind)
    if isinstance(wanted, set | frozenset | Mapping):
        raise TypeError(f"{name} is a {type(wanted).__name__}; pass a list, in the gain's order")
    if isinstance(wanted, slice):
        wanted = range(len(known))[wanted]
    found = []
    for item in np.array(wanted, dtype=object).ravel():
        if isinstance(item, str):
            found += _by_name(sys, kind, str(item), name)
        elif isinstance(item, bool) or not isinstance(item, int | float | np.integer | np.floating):
            raise TypeError(f"{name} holds a {type(item).__name__}; pass {kind} names or indices")
        elif item not in range(-len(known), len(known)):
            raise ValueError(
                f"{name} holds the index {item}, but sys has {counted(len(known), kind + 's')}; "
                f"pass whole numbers from 0 to {len(known) - 1}, or names"
            )
        else:
            found.append(int(item) % len(known))
    if not found:
        raise ValueError(f"{name} is empty; pass at least one {kind}'s name or index")
    if len(set(found)) < len(found):
        twice = known[max(found, key=found.count)]
        raise ValueError(f"{name} lists {twice!r} more than once; list each {kind} once")
    return tuple(found)


def _by_name(sys: ct.InputOutputSystem, kind: str, label: str, name: str) -> list[int]:
    """The signal of this name; or, as in python-control, ``u[0]``, ``u[1]``, ... for ``u``."""
    index = getattr(sys, f"{kind}_index")
    if len(index) < getattr(sys, f"n{kind}s"):
        raise ValueError(f"sys gives several {kind}s the same name; pass indices as {name}")
    if label in index:
        return [index[label]]
    parts = [i for key, i in index.items() if re.fullmatch(re.escape(label) + r"\[\d+\]", key)]
    if parts:
        return parts
    fix = f"pass one of {some(list(index), 12)}"
    if kind == "output" and label in sys.state_index:
        fix += ', or feedback="state" to name states'
    raise ValueError(f"{name} names {label!r}, which is not among the {kind}s of sys; {fix}")
