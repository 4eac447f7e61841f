"""The search for the worst admissible plant. It proves nothing. Start with `adversary.py`."""
