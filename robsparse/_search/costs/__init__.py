"""The goals that the search can minimise or limit. Start with `goal.py`, the interface of all."""
