"""Checks of finished results: the independent one, and `verify`. Start with `spot_check.py`."""
