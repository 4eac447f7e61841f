"""Moves between patterns. A quadratic model proposes each, and the cost after a fit decides.

Start with `search.py`, which holds what the moves share. `refit.py`, `prune.py` and `exchange.py`
are the method's steps 2, 3 and 4.
"""
