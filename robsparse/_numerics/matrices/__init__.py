"""Matrix arithmetic that is exact or bounds its own error. Start with `balls.py`."""
