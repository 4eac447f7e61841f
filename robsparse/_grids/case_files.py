"""A MATPOWER case's tables, from a file or from whatever holds them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.io import loadmat

from .._numerics.runtime import no_warnings
from .case_script import FIELDS, read_script

_MOST_BYTES = 100e6  # the case of 70,000 buses has 19 MB
_UNCONVERTED = 10  # loads this many times the generators' capacity are in kW


def from_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'this needs {module}; run: pip install "robsparse[{extra}]"') from error


def tables_of(case: Any) -> dict[str, Any]:
    """The `FIELDS`, not yet checked."""
    if isinstance(case, str | os.PathLike):
        case = _read(Path(case).expanduser())
    if isinstance(case, Mapping) and "bus" not in case:  # all the variables of a .mat file
        cases = {name: x for name, x in case.items() if _field(x, "bus") is not None}
        if len(cases) > 1 and "mpc" not in cases:
            raise ValueError(f"case holds {' and '.join(cases)}; pass one, as loadmat(path)[name]")
        case = cases.get("mpc", next(iter(cases.values()), case))
    tables = {key: _field(case, key) for key in FIELDS}
    if missing := [key for key, table in tables.items() if table is None]:
        raise ValueError(
            f'case has no "{missing[0]}"; pass a MATPOWER-format case, such as '
            "pypower.case57.case57(), the path of a .m or .mat file, or a pandapower net"
        )
    if type(case).__name__ == "CaseFrames":
        _refuse_unconverted(case)
    return tables


def _read(path: Path) -> Any:
    if not path.suffix and not path.exists() and path.name:
        path = path.with_suffix(".m")
    if not (path.is_file() or path.is_dir()):
        raise FileNotFoundError(f"case is {str(path)!r}, which is no file; pass a .m or .mat path")
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError(
            f"case {path.name} has {size / 1e6:.0f} MB, over the limit of "
            f"{_MOST_BYTES / 1e6:.0f} MB; pass a smaller grid"
        )
    if path.suffix.lower() == ".m":
        return read_script(path.read_bytes(), path.name)
    if path.suffix.lower() == ".mat":
        try:
            with no_warnings():
                return loadmat(path, appendmat=False)
        except Exception as error:  # SciPy has a dozen kinds for a damaged file
            raise ValueError(
                f"case {path.name} cannot be read ({error}); save it again, with -v7 in MATLAB"
            ) from None
    if path.is_dir() or path.suffix.lower() == ".xlsx":
        return from_extra("matpowercaseframes", "grids").CaseFrames(str(path))
    raise ValueError(
        f"case {path.name} is of an unknown kind; pass a .m or .mat file, or for PSS/E's files "
        "use from_andes"
    )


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


def _refuse_unconverted(frames: Any) -> None:
    load, capacity = (np.asarray(x, float).sum() for x in (frames.bus["PD"], frames.gen["PMAX"]))
    if load > _UNCONVERTED * capacity > 0:
        raise ValueError(
            f"case has loads of {load:g} MW and generators of {capacity:g} MW, so its file "
            "probably converts units, which CaseFrames skips; pass the file's path instead"
        )
