"""Bounds from one Lyapunov matrix for all the uncertainty. Start with `witness.py`."""
