"""Controllers as static gains, and the links that they need. Start with `structure.py`."""
