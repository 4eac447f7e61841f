"""Stability and norms, from both sides. Start with `margins.py`."""
