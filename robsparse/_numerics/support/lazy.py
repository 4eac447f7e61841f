"""Values that are computed when they are first needed."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

_T = TypeVar("_T")

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        """Python 3.11's has one lock for all instances, on which our threads could deadlock."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function = function
            self.__doc__ = function.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._function.__name__, self._function(instance))


__all__ = ["cached_property", "once"]


def once(work: Callable[[], _T]) -> Callable[[], _T]:
    """As ``functools.cache``, but the arrays that `work` refers to are freed once it has run."""
    latest = [work]

    def result() -> _T:
        value = latest[0]()
        latest[0] = lambda: value
        return value

    return result
