"""From a system to a checked plant from [d; u] to [z; y].

Start with `partitioned.py`, which says what a `Plant` is, and then `plant.py`, which makes one.
"""
