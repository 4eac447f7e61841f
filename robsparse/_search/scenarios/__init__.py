"""The few plants on which the search works, and how worse ones join them. Start with `pool.py`."""
