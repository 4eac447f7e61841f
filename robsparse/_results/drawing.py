"""The hook through which a result is drawn. It lies lower, where a `GoalReport` can reach it."""

from .._numerics.support.drawing import draw

__all__ = ["draw"]
