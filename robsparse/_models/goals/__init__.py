"""The user's goals, and the plant on which each is judged. Start with `specifications.py`."""
