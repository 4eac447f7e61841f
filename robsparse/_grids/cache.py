"""A study's finished designs on disk, one ``.npz`` file each. docs/studies.md has the format.

A file holds a gain and its history, but no bound: a design is certified again when it is read.
"""

from __future__ import annotations

import hashlib
import io
import os
import uuid
import zipfile
from collections.abc import Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._analysis.cells.work import Work
from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.structure import (
    Structure,
    make_structure,
    structure_for,
    with_links,
    with_prices,
)
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array, as_array, like_gain
from .._numerics.support.errors import warn
from .._numerics.support.runtime import numerics
from .._results.design import SparseDesign, make_design
from .._results.history import STEP_FIELDS, Step

FORMAT = 1
_DIGEST = 64  # characters in a SHA-256
_ZIP_END = b"PK\x05\x06"  # starts a zip's last record, which ends in its comment's length
_ZIP_END_SIZE = 22  # bytes


class Cache:
    """The files for one method and its options, for plants that differ only in uncertainty."""

    def __init__(self, folder: Any, method: str, options: Mapping[str, Any], plant: Plant) -> None:
        given = sorted(item for item in options.items() if item[0] not in ("callback", "n_jobs"))
        self._method = method
        self._options = options
        shape = plant.K_ref.shape
        self._structure = structure_for(plant, *map(options.get, ("mask", "bounds", "groups")))
        if options.get("price") is not None or options.get("max_price") is not None:
            self._structure = with_prices(self._structure, options.get("price"), limiting=False)
        self._settings = [[(name, _checked(name, value, shape)) for name, value in given]]
        # Version 0.1 named a file by the options as typed, and some of those print alike.
        if all(_prints_whole(name, value) for name, value in given):
            self._settings.append(given)
        try:
            self._folder = Path(folder)
            self._folder.mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise ValueError(f"cache cannot be used ({error}); pass a folder's path") from None

    def _path(self, plant: Plant, settings: list[tuple[str, Any]]) -> Path:
        # Stored files are found by this name, so what goes into it must never change.
        blocks = [
            (b.D, b.EA, b.rho, "constant") if b.constant else (b.D, b.EA, b.rho)
            for b in plant.blocks
        ]
        problem = [plant.A, plant.Bu, plant.K_ref, blocks, [self._method, settings]]
        return self._folder / f"{hashlib.sha256(_text(problem).encode()).hexdigest()[:32]}.npz"

    def read(self, plant: Plant) -> SparseDesign | None:
        """The stored design for this problem; None if there is no sound one."""
        for settings in self._settings:
            data = _load(self._path(plant, settings))
            if not _is_design(data, self._structure):
                continue
            *numbers, structure = (data[f"history_{name}"] for name in STEP_FIELDS)
            steps = [
                Step(*row) for row in zip(*(n.tolist() for n in numbers), structure, strict=True)
            ]
            ending = bool(data["converged"]), str(data["message"])
            K = data["K"]
            option = self._options.get
            linked = with_links(plant, *map(option, ("groups", "delay", "survive")))
            tol = option("tol", 0.02) if self._method == "sparsify" else 0.02
            with numerics():
                certificate = certificate_of(
                    scaled_loop(linked), K, Work(tol, max(option("effort", 1), 1))
                )
            if certificate.certified or self._method == "bilinear":  # only it may end uncertified
                counting = self._structure, option("max_control")
                return make_design(linked, K, certificate, steps, *ending, *counting)
        return None

    def write(self, design: SparseDesign) -> None:
        """Store a design whole or not at all."""
        kept = ("K", "nnz", "converged", "message", *(f"history_{name}" for name in STEP_FIELDS))
        data = {name: value for name, value in design.to_dict().items() if name in kept}
        archive = io.BytesIO()
        np.savez_compressed(archive, format=FORMAT, unit=design._unit, **data)
        # The archive's comment is a digest of all that comes before it.
        body = archive.getvalue()[:-2] + _DIGEST.to_bytes(2, "little")
        partial = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            partial.write_bytes(body + _digest(body))
            os.replace(partial, self._path(design._plant, self._settings[0]))
        except OSError as error:
            warn(f"a design could not be stored in the cache: {error}")
        finally:
            partial.unlink(missing_ok=True)


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _load(path: Path) -> dict[str, Array]:
    """A file's arrays; none if it is missing or damaged."""
    try:
        raw = path.read_bytes()
        no_comment = raw[-_ZIP_END_SIZE:].startswith(_ZIP_END) and raw.endswith(b"\0\0")
        if not no_comment and raw[-_DIGEST:] != _digest(raw[:-_DIGEST]):
            return {}
        # A member's checksum is tested only when it is read to its end, which np.load may not do.
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(member)
            for name, member in members.items()
        }
    except Exception:  # zipfile, zlib and NumPy's header parser each have errors of their own
        return {}


def _is_design(data: Mapping[str, Array], structure: Structure) -> bool:
    """Whether the arrays have the format's types and shapes, and their gain is allowed."""
    shape = structure.low.shape
    steps = (np.size(data.get("history_step", 0)),)
    layout = {
        "format": ("i", ()),
        "K": ("f", shape),
        "nnz": ("i", ()),
        "unit": ("U", ()),
        "converged": ("b", ()),
        "message": ("U", ()),
        "history_step": ("i", steps),
        "history_objective": ("f", steps),
        "history_rank_residual": ("f", steps),
        "history_nnz": ("i", steps),
        "history_change": ("f", steps),
        "history_K": ("f", steps + shape),
    }
    found = {name: (array.dtype.kind, array.shape) for name, array in data.items()}
    if not layout.items() <= found.items() or data["format"] != FORMAT:
        return False
    K = data["K"]
    counted = data["nnz"] == structure.count(K != 0) and data["unit"] == structure.unit
    return bool(counted and np.isfinite(K).all() and (structure.clip(K) == K).all())


def _checked(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """An option as the method reads it, whatever container it came in."""
    if value is None or isinstance(value, str):
        return value
    if name in ("controls", "measurements"):
        return (
            np.array(value, dtype=object).ravel().tolist()
            if not isinstance(value, slice)
            else value
        )
    if name == "bounds":
        box = make_structure(shape, None, value)
        return box.low, box.high
    if name == "groups":
        return make_structure(shape, None, None, value).labels
    if name in ("mask", "weights"):
        return like_gain(value, name, shape)
    return as_array(value, name).squeeze()


def _prints_whole(name: str, value: Any) -> bool:
    """Whether `_text` tells this value of an option from every other."""
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        return False
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return all(_prints_whole(name, item) for item in value)
    if name == "groups" and isinstance(value, int | float):
        return abs(value) < 1e9  # labels that agree in nine digits still differ
    if value is None or isinstance(value, str | Number | range):
        return True
    if not type(value).__module__.startswith("pandas"):
        return False
    # pandas rounds floats, and it prints a large table with dots or as a summary.
    text = str(value)
    whole = np.asarray(value).dtype.kind in "biu" or name in ("mask", "groups")
    return whole and not any(sign in text for sign in ("..", "e+", "<class"))


def _text(value: Any) -> str:
    """Nested values as text. Numbers keep nine digits, so that their last bits do not matter."""
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    return f"{value + 0.0:.8e}" if isinstance(value, int | float) else str(value)
