"""What release 0.1 offered and stored still works, and new pickles name nothing private."""

import copy
import dataclasses
import inspect
import io
import json
import pickle
import typing
from functools import cached_property
from pathlib import Path

import control as ct
import numpy as np
import pytest
from release import assert_interface_kept, interface, values

import robsparse as rs
from robsparse._numerics.support.pickling import publish

DATA = Path(__file__).parents[1] / "data" / "release-0.1"
LISTING = json.loads((DATA / "interface.json").read_text())
RECORDED = json.loads((DATA / "values.json").read_text())


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((DATA / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", LISTING)
def test_the_released_interface_is_still_there(name):
    assert_interface_kept(interface(rs)[name], LISTING[name])


def assert_holds(found, recorded, path=""):
    """`found` has all that was recorded; a dict may have gained keys."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(found[key], value, f"{path}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), path
        for i, pair in enumerate(zip(found, recorded, strict=True)):
            assert_holds(*pair, f"{path}[{i}]")
    elif isinstance(recorded, float):  # a closed loop is multiplied out anew
        assert found == pytest.approx(recorded, rel=1e-13, abs=0, nan_ok=True), path
    else:
        assert found == recorded, path


@pytest.mark.parametrize("name", RECORDED)
def test_released_pickles_hold_what_the_release_read_from_them(stored, name):
    for item in (
        stored[name],
        pickle.loads(pickle.dumps(stored[name])),
        copy.deepcopy(stored[name]),
    ):
        assert_holds(values(item, LISTING), RECORDED[name])


def results_in(item):
    """Every instance of a public class that can be reached from `item`."""
    if type(item).__name__ in rs.__all__:
        yield item
        item = [value for name, value in vars(item).items() if not name.startswith("_")]
    if isinstance(item, dict | list | tuple):
        for part in item.values() if isinstance(item, dict) else item:
            yield from results_in(part)


def test_every_present_field_and_method_works_on_released_pickles(stored):
    listing, found = interface(rs), list(results_in(stored))
    classes = {name for name in LISTING if "fields" in LISTING[name]} - {"RankProblem"}
    assert {type(item).__name__ for item in found} == classes
    for item in found:
        assert repr(item)
        values(item, listing)
    for item in stored.values():
        for name, method in inspect.getmembers(item, inspect.ismethod):
            if name == "verify" and isinstance(item, rs.Certificate):
                with pytest.raises(ValueError, match="stored without its plant"):
                    method()
            elif name == "_repr_html_" or not name.startswith("_"):
                arguments = inspect.signature(method).parameters.values()
                if all(argument.default is not argument.empty for argument in arguments):
                    method()
    assert stored["design"].verify()
    assert float(stored["lemma"]) == RECORDED["lemma"]["bound"]
    assert stored["front"][:1].budgets == (1,)
    rs.samples_plot(stored["weighted"], samples=2)


@pytest.mark.parametrize("name", ["design", "weighted", "state feedback", "repeated names"])
def test_released_designs_connect_to_their_plant(stored, name):
    design = stored[name]
    loop = ct.feedback(design.plant, design.controller, design.sign)
    expected = [[0, 1], [-2, -1]] + design.sign * np.array([[0], [1]]) @ design.K
    np.testing.assert_allclose(loop.A, expected)


def test_released_inputs_can_be_used_again(stored):
    sys, K = ct.ss([[0, 1], [-2, -1]], [[0], [1]], np.eye(2), 0), np.array([[1.0, 2]])
    again = rs.certify(sys, 0.9 * K, K, stored["uncertainty"])
    assert again.h2_bound == pytest.approx(RECORDED["certificate"]["h2_bound"], rel=1e-4)
    assert rs.swing_model(stored["network"]).nstates == 4


def test_new_pickles_name_only_public_classes(stored, design):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    data = pickle.dumps([stored, design])
    assert repr(Reader(io.BytesIO(data)).load()[1]) == repr(design)
    foreign = ("numpy", "tblib")  # importing Dask makes exceptions pickle through tblib
    ours = {(module, name) for module, name in named if not module.startswith(foreign)}
    assert ours <= {("robsparse", name) for name in rs.__all__}
    assert [word for word in (b"robsparse.", b"Plant", b"Block", b"Signals") if word in data] == []
    assert typing.get_type_hints(rs.SparseDesign)["certificate"] is rs.Certificate


def private(cls):
    cls = dataclasses.dataclass(frozen=True)(cls)
    cls.__module__ = "robsparse._somewhere"
    return cls


def test_fields_added_later_get_their_defaults_at_any_depth():
    @private
    class Left:
        size: int

        @cached_property
        def cache(self):
            return object()

    @private
    class Right:
        size: int

    @dataclasses.dataclass(frozen=True)
    class Before:
        parts: dict[str, tuple[Left | Right, ...]]
        anything: typing.Any = None

    @private
    class Wider:
        size: int
        extra: list = dataclasses.field(default_factory=list)

    default = Left(7)

    @dataclasses.dataclass(frozen=True)
    class After:
        parts: dict[str, tuple[Left | Wider, ...]]
        anything: typing.Any = None
        added: Left | None = default

    publish(Before)
    publish(After)
    left = Left(1)
    assert left.cache
    later = object.__new__(After)
    later.__setstate__(Before({"a": (left, Right(2))}).__getstate__())
    assert later == After({"a": (Left(1), Wider(2, []))})
    assert vars(later.parts["a"][0]) == {"size": 1}
    with pytest.raises(TypeError, match="anything holds a Left"):
        Before({}, left).__getstate__()
