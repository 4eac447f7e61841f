"""Exceptions and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any


class InfeasibleError(RuntimeError):
    """No certified gain was found that meets the request.

    The search is local, so such a gain may still exist, unless the message says that none can.

    Attributes
    ----------
    nearest : SparseDesign, Tradeoff or None
        The certified result that came closest, if there was one.
    """

    def __init__(self, message: str, nearest: Any = None) -> None:
        super().__init__(message)
        self.nearest = nearest


class SolverError(RuntimeError):
    """The SDP solver failed, or its answer did not pass the check."""


class ConvergenceWarning(UserWarning):
    """An iteration ended before its stop rule was met."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    package = str(Path(__file__).parents[2]) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
