"""One cost from all goals and scenarios, and the descent on it. Start with `objective.py`."""
