"""Stability and norms of an uncertain system, from both sides. Start with `prove.py`."""
