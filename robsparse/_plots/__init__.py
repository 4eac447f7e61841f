"""Everything that draws. Importing this gives each result its `plot` method's picture."""

from . import progress, responses, studies

__all__ = ["progress", "responses", "studies"]
