"""Fields that hand out copies, so that no edit can change what a result holds or claims."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)


def copied(*names: str) -> Callable[[_Class], _Class]:
    """Make these fields of a frozen dataclass store and hand out copies. Goes above `dataclass`.

    The copies are writable, and each read makes a new one: keep it in a local inside a loop.
    """

    def guard(cls: _Class) -> _Class:
        for name in names:
            setattr(cls, name, _Copied(name))
        return cls

    return guard


class _Copied:
    """A data descriptor. The value is kept in ``__dict__`` under the field's own name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else _copy(vars(instance)[self._name])

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = _copy(value)


def _copy(value: Any) -> Any:
    """A deep copy, which shares only the results that guard their own fields."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_copy, value))
    if any(isinstance(member, _Copied) for member in vars(type(value)).values()):
        return value
    return deepcopy(value)
