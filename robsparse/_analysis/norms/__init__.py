"""Nominal norms, and peaks over frequency. Start with `nominal.py`.

Only the lower bounds in `nominal.py` allow for round-off; every other figure is a plain estimate.
"""
