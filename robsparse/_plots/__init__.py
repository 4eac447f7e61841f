"""Everything that draws. Importing this gives each result its `plot` method's picture."""

from . import failures, progress, responses, studies

__all__ = ["failures", "progress", "responses", "studies"]
