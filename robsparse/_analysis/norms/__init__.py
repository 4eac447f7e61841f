"""Nominal norms, and peaks over frequency. Start with `nominal.py`."""
