"""How much memory a problem will take, so that one which cannot fit is refused at once."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._numerics.support.arrays import as_number

MAX_MEMORY = 24e9  # bytes
_IMPORTS = 0.3e9
# Bytes for each squared state, and for each state times each port. They lie a little above the
# peaks that benchmarks/memory.py measures.
_PER_SQUARE = 900
_PER_PORT = 250
_WITH_PEAKS = 2.8  # the factor for H-infinity goals or blocks
_WITH_SCENARIOS = 6.0  # the factor for scenarios or constant parameters


class MemoryLimit(NamedTuple):
    """The argument `max_memory`, and what the call's other options ask for."""

    limit: Any = MAX_MEMORY
    peaks: bool = False
    scenarios: bool = False

    def needed(self, states: int, ports: int, *, uncertain: bool, constant: bool) -> float:
        """In bytes."""
        factor = _WITH_PEAKS if self.peaks or uncertain else 1.0
        factor = _WITH_SCENARIOS if self.scenarios or constant else factor
        return _IMPORTS + factor * states * (_PER_SQUARE * states + _PER_PORT * ports)

    def require(self, states: int, ports: int, name: str = "sys", **kind: bool) -> None:
        """Refuse a problem of this size if it would need more than the limit."""
        limit = as_number(self.limit, "max_memory", positive=True)
        needed = self.needed(states, ports, **kind)
        if needed > limit:
            raise ValueError(
                f"{name} has {states} states, for which this needs about {needed / 1e9:.3g} GB, "
                f"over the limit of {limit / 1e9:.3g} GB; reduce the model, or raise max_memory "
                "(bytes)"
            )


DEFAULT_LIMIT = MemoryLimit()
