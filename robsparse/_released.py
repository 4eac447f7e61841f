"""Opening the pickles of release 0.1, which name private modules and classes."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from ._models.plants.partition import Partition
from ._models.plants.plant import Plant
from ._models.plants.signals import Signals
from ._models.uncertain.uncertainty import Block
from ._numerics.support.pickling import restore

_OLD_HOMES = {
    "_certify": ["Certificate"],
    "_design": ["SparseDesign"],
    "_errors": ["ConvergenceWarning", "InfeasibleError", "SolverError"],
    "_history": ["Step"],
    "_lmi": ["LMIBound"],
    "_plant": ["Plant", "Signals"],
    "_power": ["PowerNetwork"],
    "_studies": ["LinkStudy", "RadiusStudy"],
    "_tradeoff": ["Tradeoff"],
    "_uncertainty": ["Block", "Uncertainty"],
    "_witness": ["Witness"],
    "_worst": ["WorstCase"],
}


def register_old_paths(public: Mapping[str, type]) -> None:
    """Let `pickle` find each class where it was when the result was stored."""
    classes = dict(public)
    for cls, method in ((Block, restore), (Signals, restore), (Plant, _restore_plant)):
        cls.__setstate__ = method  # type: ignore[union-attr]
        classes[cls.__name__] = cls
    for path, names in _OLD_HOMES.items():
        module = ModuleType(f"{__package__}.{path}")
        vars(module).update({name: classes[name] for name in names})
        sys.modules[module.__name__] = module


def _restore_plant(plant: Plant, state: dict[str, Any]) -> None:
    restore(plant, state)
    if "partition" not in state:
        vars(plant).update(partition=_partition_of(plant), signals=_signals_of(plant))


def _partition_of(plant: Plant) -> Partition:
    """The release's rule: the controls and the measurements come last."""
    names, (m, q), p, r = plant.signals, plant.K_ref.shape, plant.Bd.shape[1], len(plant.Cz)
    with_u = names.d == names.u and np.array_equal(plant.Bd, plant.sign * plant.Bu)
    is_y = names.z == names.y and np.array_equal(plant.Cz, plant.Cy)
    states = not is_y and names.y == names.x and np.array_equal(plant.Cy, np.eye(len(plant.A)))
    u, y = 0 if with_u else p, 0 if is_y or states else r
    d, z = tuple(range(p)), tuple(range(r))
    return Partition(d, tuple(range(u, u + m)), z, tuple(range(y, y + q)), states)


def _signals_of(plant: Plant) -> Signals:
    """The stored names. A group that a repeated name left short is numbered instead."""
    (m, q), numbered = plant.K_ref.shape, {}
    sizes = {"x": len(plant.A), "d": plant.Bd.shape[1], "u": m, "z": len(plant.Cz), "y": q}
    for group, size in sizes.items():
        if len(getattr(plant.signals, group)) != size:
            numbered[group] = tuple(f"{group}[{i}]" for i in range(size))
    return replace(plant.signals, **numbered)
