"""Matrices that depend on real parameters. Start with `fractional.py`."""
