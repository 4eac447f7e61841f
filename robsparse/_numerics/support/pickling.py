"""Pickles that name only public classes and plain data, so that private code is free to move.

A private dataclass inside a public one is stored as a dict of its fields. The annotation of the
field that holds it says which class to rebuild, so add to the end of a union of such classes.
A field that a stored object lacks gets its default.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, cached_property
from typing import Any, get_args, get_type_hints

from . import lazy

_PACKAGE = __name__.partition(".")[0]
_KIND = "__kind__"  # marks such a dict, and holds its class's place in the annotation


def publish(cls: Any) -> None:
    """Make a class pickle under the package's own name, with plain data for its state."""
    # Annotations are looked up in the class's module, so evaluate them before that changes.
    with suppress(NameError):
        cls.__annotations__ = inspect.get_annotations(cls, eval_str=True)
    cls.__module__ = _PACKAGE
    if is_dataclass(cls):
        for name, method in (("__getstate__", plain_state), ("__setstate__", restore)):
            if name not in vars(cls):
                setattr(cls, name, method)


def plain_state(instance: Any) -> dict[str, Any]:
    """A dataclass's attributes, without caches, and with private dataclasses as dicts."""
    cls = type(instance)
    return {
        name: _flattened(value, cls, name)
        for name, value in vars(instance).items()
        if not isinstance(getattr(cls, name, None), cached_property | lazy.cached_property)
    }


def restore(instance: Any, state: dict[str, Any]) -> None:
    """Fill an empty dataclass from a stored state."""
    cls = type(instance)
    values = {name: _rebuilt(value, cls, name) for name, value in state.items()}
    for field in fields(cls):
        if field.name not in values and field.default is not MISSING:
            values[field.name] = field.default
        elif field.name not in values and field.default_factory is not MISSING:
            values[field.name] = field.default_factory()
    vars(instance).update(values)


def _flattened(value: Any, owner: type, name: str) -> Any:
    if not _is_private(type(value)):
        return _mapped(value, lambda item: _flattened(item, owner, name))
    kinds = _kinds(owner, name)
    if type(value) not in kinds:
        raise TypeError(
            f"{owner.__name__}.{name} holds a {type(value).__name__}, which cannot be pickled "
            "unless the field's annotation names that class"
        )
    return {_KIND: kinds.index(type(value)), **plain_state(value)}


def _rebuilt(value: Any, owner: type, name: str) -> Any:
    if type(value) is not dict or _KIND not in value:
        return _mapped(value, lambda item: _rebuilt(item, owner, name))
    state = dict(value)
    instance: Any = object.__new__(_kinds(owner, name)[state.pop(_KIND)])
    restore(instance, state)
    return instance


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A plain container with each item changed; anything else as it is."""
    if type(value) is dict:
        return {key: change(item) for key, item in value.items()}
    return type(value)(map(change, value)) if type(value) in (tuple, list) else value


def _is_private(cls: Any) -> bool:
    return isinstance(cls, type) and is_dataclass(cls) and cls.__module__.startswith(f"{_PACKAGE}.")


@cache
def _kinds(owner: type, name: str) -> list[type]:
    """The dataclasses that a field's annotation names, in its order."""

    def named(hint: Any) -> Iterator[type]:
        if isinstance(hint, type) and is_dataclass(hint):
            yield hint
        for argument in get_args(hint):
            yield from named(argument)

    return list(named(get_type_hints(owner).get(name)))
