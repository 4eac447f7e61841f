"""What a design says about its report of goals."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._analysis.goals.report import GoalReport


def unmet(report: GoalReport) -> str:
    """The goals that are not proved, by name; empty if all are."""
    names = [row.name for row in report if not row.met]
    return f"not proved: {'; '.join(names)}" if names else ""


def goal_arrays(report: GoalReport) -> dict[str, Any]:
    """The report's columns, for `to_dict`. A minimised goal's limit is NaN."""
    kinds = {"name": str, "met": bool}
    kinds |= dict.fromkeys(("nominal", "attained", "bound", "limit"), float)
    return {
        f"goal_{name}": np.array([getattr(row, name) for row in report], kind)
        for name, kind in kinds.items()
    }
