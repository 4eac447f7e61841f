"""The module paths that pickles of release 0.1 name."""

from __future__ import annotations

import sys
from importlib import import_module

_MOVED = {
    "_certify": "_analysis.certify",
    "_design": "_results.design",
    "_errors": "_numerics.errors",
    "_history": "_results.history",
    "_lmi": "_paper.lemmas",
    "_plant": "_models.plant",
    "_power": "_grids.network",
    "_studies": "_grids.studies",
    "_tradeoff": "_results.front",
    "_uncertainty": "_models.uncertainty",
    "_witness": "_analysis.witness",
    "_worst": "_analysis.worst_case",
}


def register_old_paths() -> None:
    """Let `pickle` find each class where it was when the result was stored."""
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
