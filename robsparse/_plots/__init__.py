"""Everything that draws. Importing this gives each result its `plot` method's picture.

Start with `canvas.py`, the axes and line styles that all the plots share.
"""

from . import failures, goals, progress, responses, studies

__all__ = ["failures", "goals", "progress", "responses", "studies"]
