"""Values such as inertias: one for all, or by generator, or by bus."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._numerics.support.arrays import Array, as_array
from .._numerics.support.errors import warn
from .._numerics.support.tables import some

_BUS_INDEX = ("bus", "gen_bus", "bus_i")  # names of a pandas index that holds bus numbers


def as_series(values: Any) -> Any:
    """A pandas Series, or a table of one column as one; None for anything else."""
    if not hasattr(values, "iloc"):
        return None
    if values.ndim == 2:
        return values.iloc[:, 0] if values.shape[1] == 1 else None
    return values


def is_column(series: Any, table: Any) -> bool:
    """Whether a Series is indexed like the rows of this table of generators, and not by bus."""
    index = series.index
    if str(index.name).lower() in _BUS_INDEX:
        return False
    if table is None:
        return index.name == "gen"  # as CaseFrames numbers its generators
    if index.name is not None:
        return index.name == table.index.name
    return series.name in table.columns and bool(index.isin(table.index).all())


def keyed_by_bus(values: Any, name: str) -> dict | None:
    """The values by bus number, if that is how they are given.

    A Series is, if its index holds numbers and is neither the default nor a generator table's.
    """
    if isinstance(values, Mapping):
        return {_number(key): value for key, value in values.items()}
    series = as_series(values)
    if series is None or is_column(series, None):
        return None
    index = series.index
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    keys = [_number(key) for key in index.tolist()]
    if (is_default and index.name is None) or not all(isinstance(k, int | float) for k in keys):
        return None
    if len(set(keys)) < len(keys):
        raise ValueError(f"{name} names a bus twice; pass {name}.groupby(level=0).sum()")
    return dict(zip(keys, series.tolist(), strict=True))


def by_bus(values: Any, name: str, buses: tuple[int, ...], known: Any = ()) -> Array:
    """One value for each of `buses`. The `known` buses have generators too, but need no value."""
    keyed = keyed_by_bus(values, name)
    if keyed is not None:
        missing = [str(bus) for bus in buses if bus not in keyed]
        if missing:
            raise ValueError(
                f"{name} has no value for bus {some(missing)}; add one, or pass a plain list if "
                "its keys are not bus numbers"
            )
        expected = {*buses, *known}
        unused = [str(key) for key in keyed if key not in expected]
        if unused:
            warn(f"{name} has a value for bus {some(unused)}, which has no generator; it is unused")
        values = [keyed[bus] for bus in buses]
    array = as_array(values, name).ravel()
    if array.size not in (1, len(buses)):
        raise ValueError(
            f"{name} has {array.size} values; pass one, or one per generator bus ({len(buses)})"
        )
    return np.resize(array, len(buses))


def by_row(series: Any, name: str, table: Any, used: Array) -> Array:
    """A column's values for the `used` rows of the generators' table, in that table's order."""
    if table is None:
        if len(series) == len(used) and series.index.is_unique:
            return as_array(series.sort_index().to_numpy()[used], name)
    elif series.index.equals(table.index):
        return as_array(series.to_numpy()[used], name)
    else:
        rows = table.index[used]
        is_clear = rows.is_unique and series.index.is_unique
        if is_clear and rows.isin(series.index).all():
            return as_array(series.loc[rows].to_numpy(), name)
    raise ValueError(
        f"{name} is a column of a generator table, but does not match the case's {used.sum()} "
        "generators in service (in pandapower, the rows of ext_grid and then of gen); "
        "pass a list with one value for each, or a dict by bus"
    )


def _number(key: Any) -> Any:
    """JSON and CSV files turn bus numbers into text."""
    return int(key) if isinstance(key, str) and key.strip().removeprefix("-").isdecimal() else key
