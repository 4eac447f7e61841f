"""A case from a file, and a MATPOWER case's tables from whatever holds them."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from pypower.idx_bus import PD
from pypower.idx_gen import PMAX
from scipy.io import loadmat

from .._numerics.support.errors import warn
from .._numerics.support.runtime import no_warnings
from .._numerics.support.tables import some
from .case_script import FIELDS, read_script
from .case_sheets import SHEETS, csv_rows, in_matpowers_order, sheet_tables
from .matlab_text import decoded

_MOST_BYTES = 100e6  # the case of 70,000 buses has 19 MB
_UNCONVERTED = 10  # loads this many times the generators' capacity are in kW
_KINDS = "a .m, .mat, .json or .xlsx file, or a folder of CSV files"


def from_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'this needs {module}; run: pip install "robsparse[{extra}]"') from error


def opened(case: Any) -> Any:
    """What the file holds, if `case` is a path: tables, variables or a pandapower net."""
    if not isinstance(case, str | os.PathLike):
        return case
    path = Path(case).expanduser()
    if not path.suffix and not path.exists() and path.name:
        path = path.with_suffix(".m")
    if path.is_dir():
        return _read_folder(path)
    if not path.is_file():
        raise FileNotFoundError(f"case is {str(path)!r}, which is no file; pass {_KINDS}")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _read_workbook(path)
    readers = {".m": read_script, ".mat": _read_mat, ".json": _read_json}
    if path.suffix.lower() not in readers:
        raise ValueError(
            f"case {path.name} is of an unknown kind; pass {_KINDS}, or for PSS/E's files "
            "use from_andes"
        )
    return readers[path.suffix.lower()](_contents(path), path.name)


def tables_of(case: Any) -> dict[str, Any]:
    """The `FIELDS`, and "dcline" or None, not yet checked."""
    case = _one_case(opened(case))
    tables = {key: in_matpowers_order(key, _field(case, key)) for key in (*FIELDS, "dcline")}
    missing = [key for key in FIELDS if tables[key] is None]
    if missing:
        raise ValueError(
            f'case has no "{missing[0]}"; pass a MATPOWER-format case, such as '
            f"pypower.case57.case57(), a pandapower net, or the path of {_KINDS}"
        )
    if type(case).__name__ == "CaseFrames":
        _refuse_unconverted(tables)
    return tables


def _contents(path: Path) -> bytes:
    size = path.stat().st_size
    if size > _MOST_BYTES:
        raise ValueError(
            f"case {path.name} has {size / 1e6:.0f} MB, over the limit of "
            f"{_MOST_BYTES / 1e6:.0f} MB; pass a smaller grid"
        )
    return path.read_bytes()


@contextmanager
def _reading(name: str, advice: str) -> Iterator[None]:
    """Each library has a dozen kinds of error for a damaged file; this gives one."""
    try:
        with no_warnings():
            yield
    except Exception as error:
        raise ValueError(f"case {name} cannot be read ({error}); {advice}") from None


def _read_mat(raw: bytes, name: str) -> Any:
    with _reading(name, "save it again, with -v7 in MATLAB"):
        return loadmat(io.BytesIO(raw))


def _read_json(raw: bytes, name: str) -> Any:
    """A pandapower net, or a MATPOWER case as MATLAB's jsonencode writes it."""
    text = decoded(raw, blanks=False)
    with _reading(name, "it is not valid JSON, so save it again"):
        data = json.loads(text)
    if not isinstance(data, dict) or not ("_object" in data or "ext_grid" in data):
        if isinstance(data, dict) and "Bus" in data:
            raise ValueError(f"case {name} is in the format of ANDES; use from_andes")
        return data
    pandapower = from_extra("pandapower", "grids")
    with _reading(name, "save it again with pandapower.to_json"):
        return pandapower.from_json(io.StringIO(text))


def _read_workbook(path: Path) -> Any:
    """A pandapower net, or a MATPOWER case with a sheet for each table."""
    openpyxl = from_extra("openpyxl", "grids")
    raw = _contents(path)
    name = path.name
    with _reading(name, "save it again as an Excel workbook"):
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    with closing(book):
        sheets = {sheet.title.strip().lower(): sheet for sheet in book.worksheets}
        if "branch" in sheets or not {"parameters", "dtypes", "ext_grid"} & set(sheets):
            rows = {key: list(sheets[key].values) for key in SHEETS if key in sheets}
            return _refuse_unconverted(sheet_tables(rows, name))
    pandapower = from_extra("pandapower", "grids")
    with _reading(name, "save it again with pandapower.to_excel"):
        return pandapower.from_excel(str(path))


def _read_folder(folder: Path) -> Any:
    files = {x.stem.lower(): x for x in folder.iterdir() if x.suffix.lower() in (".csv", ".tsv")}
    rows = {key: csv_rows(_contents(files[key]), files[key].name) for key in SHEETS if key in files}
    return _refuse_unconverted(sheet_tables(rows, folder.name))


def _one_case(case: Any) -> Any:
    """The case among the variables of a .mat file, or in an array of one."""
    if isinstance(case, Mapping) and "bus" in case:
        return case
    variables = case.items() if isinstance(case, Mapping) else [("case", case)]
    cases = dict(found for name, value in variables for found in _cases_in(value, str(name)))
    if len(cases) > 1 and "mpc" not in cases:
        raise ValueError(
            f"case holds {len(cases)} cases ({some(list(cases))}); pass one, as "
            "scipy.io.loadmat(path, simplify_cells=True)[name], indexed if that is an array"
        )
    if len(cases) > 1:
        warn(f"case holds {len(cases)} cases ({some(list(cases))}); only mpc is read")
    return cases.get("mpc", next(iter(cases.values()), case))


def _cases_in(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The value if it is a case, or the cases in its array of structs or of cells."""
    value = _unwrapped(value)
    items: Any = ()
    if isinstance(value, list | tuple):
        items = value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "OV" and value.size > 1:
        items = value.ravel()
    elif _field(value, "bus") is not None:
        yield name, value
    for k, item in enumerate(items):
        yield from _cases_in(item, f"{name}[{k}]")


def _field(case: Any, key: str) -> Any:
    case = _unwrapped(case)
    try:
        return _unwrapped(case[key])
    except (KeyError, IndexError, TypeError, ValueError):
        return _unwrapped(getattr(case, key, None))


def _unwrapped(value: Any) -> Any:
    while isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        value = value.item()  # loadmat wraps each field of a struct
    return value


def _refuse_unconverted(tables: dict[str, Any]) -> dict[str, Any]:
    """The tables, unless CaseFrames took them from a file that goes on to convert their units."""
    load = np.asarray(tables["bus"])[:, PD].astype(float).sum()
    capacity = np.asarray(tables["gen"])[:, PMAX].astype(float).sum()
    if load > _UNCONVERTED * capacity > 0:
        raise ValueError(
            f"case has loads of {load:g} MW and generators of {capacity:g} MW, so its file "
            "probably converts units, which CaseFrames skips; pass the .m file's path instead"
        )
    return tables
