"""Parameters, blocks, and the systems written with them. Start with `expressions.py`."""
