"""A version's interface, and its results' values, as data that JSON can hold."""

import dataclasses
import inspect

import control as ct
import numpy as np


def arguments(function):
    """Each argument as "name kind default"."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def interface(package):
    """For each public name, its arguments; for a class also its bases, attributes and methods."""
    listing = {}
    for name in package.__all__:
        item = getattr(package, name)
        if not isinstance(item, type):
            listing[name] = {"arguments": arguments(item)}
            continue
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        members = {k: v for k, v in inspect.getmembers(item) if not k.startswith("_")}
        attributes = [f.name for f in fields if not f.name.startswith("_")]
        listing[name] = {
            "arguments": arguments(item) if fields else [],
            "bases": [base.__name__ for base in item.__mro__ if "robsparse" not in base.__module__],
            "fields": attributes,
            "properties": [k for k, v in members.items() if isinstance(v, property)],
            "methods": {k: arguments(v) for k, v in members.items() if inspect.isfunction(v)},
        }
    return listing


def values(item, listing):
    """Everything that can be read from `item` through the attributes in `listing`."""
    if isinstance(item, Exception):
        return values({"message": str(item), **vars(item)}, listing)
    if (entry := listing.get(type(item).__name__)) is not None:
        found = {name: getattr(item, name) for name in entry["fields"] + entry["properties"]}
        return values(
            found | ({"to_dict": item.to_dict()} if "to_dict" in entry["methods"] else {}), listing
        )
    if isinstance(item, ct.StateSpace):
        names = ("A", "B", "C", "D", "state_labels", "input_labels", "output_labels")
        return values({name: getattr(item, name) for name in names}, listing)
    if isinstance(item, dict):
        return {str(key): values(value, listing) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [values(value, listing) for value in item]
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else item


def assert_same_calls(now, before):
    """Positional arguments keep their places, keywords their order, and new ones are optional."""
    relaxed = {entry.rpartition(" ")[0]: entry for entry in before if entry.endswith(" required")}
    now = [relaxed.get(entry.rpartition(" ")[0], entry) for entry in now]
    positional = [entry for entry in before if " POSITIONAL" in entry]
    assert now[: len(positional)] == positional
    assert [entry for entry in now if entry in before] == before
    assert [e for e in now if e not in before and e.endswith(" required") and "VAR_" not in e] == []


def assert_interface_kept(now, before):
    """For one public name's entries in two listings."""
    assert_same_calls(now["arguments"], before["arguments"])
    if "fields" in before:
        assert now["fields"][: len(before["fields"])] == before["fields"]
        assert set(before["properties"]) <= {*now["properties"], *now["fields"]}
        assert set(before["bases"]) <= set(now["bases"])
        for method, arguments in before["methods"].items():
            assert_same_calls(now["methods"][method], arguments)
