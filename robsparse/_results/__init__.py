"""What a design run returns, whichever method made it. Start with `design.py`."""
