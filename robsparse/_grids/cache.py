"""A study's finished designs on disk, one ``.npz`` file each. docs/studies.md has the format.

A file holds a gain and its history, but no bound: a design is certified again when it is read.
"""

from __future__ import annotations

import hashlib
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._models.plant import Plant
from .._numerics.errors import warn
from .._numerics.runtime import numerics
from .._results.design import SparseDesign, make_design
from .._results.history import STEP_FIELDS, Step

FORMAT = 1


class Cache:
    """The files for one method and its options."""

    def __init__(self, folder: Any, method: str, options: Mapping[str, Any]) -> None:
        try:
            self._folder = Path(folder)
            self._folder.mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise ValueError(f"cache cannot be used ({error}); pass a folder's path") from None
        self._settings = [method, sorted(i for i in options.items() if i[0] != "callback")]

    def _path(self, plant: Plant) -> Path:
        # Stored files are found by this name, so what goes into it must never change.
        blocks = [(block.D, block.EA, block.rho) for block in plant.blocks]
        problem = [plant.A, plant.Bu, plant.K_ref, blocks, self._settings]
        return self._folder / f"{hashlib.sha256(_text(problem).encode()).hexdigest()[:32]}.npz"

    def read(self, plant: Plant) -> SparseDesign | None:
        """The stored design for this problem; None if there is none that can be read."""
        try:
            with np.load(self._path(plant)) as data:
                if data["format"] != FORMAT:
                    return None
                K = plant.gain(data["K"])
                *numbers, gains = (data[f"history_{name}"] for name in STEP_FIELDS)
                steps = [
                    Step(*row) for row in zip(*(n.tolist() for n in numbers), gains, strict=True)
                ]
                counted = int(data["nnz"]), str(data["unit"])
                ending = bool(data["converged"]), str(data["message"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        with numerics():
            certificate = certificate_of(scaled_loop(plant), K)
        return make_design(plant, K, certificate, steps, *ending, counted)

    def write(self, design: SparseDesign) -> None:
        """Store a design whole or not at all."""
        kept = ("K", "nnz", "converged", "message", *(f"history_{name}" for name in STEP_FIELDS))
        data = {name: value for name, value in design.to_dict().items() if name in kept}
        partial = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            with partial.open("wb") as file:
                np.savez_compressed(file, format=FORMAT, unit=design._unit, **data)
            os.replace(partial, self._path(design._plant))
        except OSError as error:
            warn(f"a design could not be stored in the cache: {error}")
        finally:
            partial.unlink(missing_ok=True)


def _text(value: Any) -> str:
    """Nested values as text. Numbers keep nine digits, so that their last bits do not matter."""
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_text, value))}]"
    return f"{value + 0.0:.8e}" if isinstance(value, int | float) else str(value)
