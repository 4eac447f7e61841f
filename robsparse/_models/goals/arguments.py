"""Slips in the argument `controller`, which stands between the plant and the goals."""

from __future__ import annotations

from typing import Any

from ..controllers.pid import PID, pid
from .specifications import MarginGoal, NormGoal, PoleGoal


def require_controller(controller: Any, function: str) -> None:
    """Raise if the public `function` got goals, or `pid` itself, in the controller's place."""
    items = controller if isinstance(controller, list | tuple) else [controller]
    if any(isinstance(item, NormGoal | PoleGoal | MarginGoal) for item in items):
        raise TypeError(
            "controller holds a goal; the controller is the second argument, and the goals are "
            f"the third: {function}(sys, controller, goals)"
        )
    if controller is pid or controller is PID:
        raise TypeError('controller is pid itself; call it, as in pid() or pid(kind="PI")')
