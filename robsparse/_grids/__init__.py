"""Power networks, and the studies that make a design for each of their links.

Start with `network.py`, the swing model. `reduction.py` makes one from a case, and `studies.py`
designs for its links.
"""
