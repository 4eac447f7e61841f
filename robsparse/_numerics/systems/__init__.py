"""Equations, responses and bases of linear systems. Start with `time_domain.py`."""
