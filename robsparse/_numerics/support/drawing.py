"""The hook through which a result is drawn, so that no result imports a plot."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import control as ct


@singledispatch
def draw(result: Any, ax: Any) -> ct.ControlPlot:
    """The picture for a result's `plot` method. The plots register one for each class."""
    raise TypeError(f"a {type(result).__name__} has no plot")
