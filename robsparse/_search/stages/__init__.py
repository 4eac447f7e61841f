"""From a first guess to a certified design. Start with `budget.py`, which runs every step.

`start.py` is the method's step 1, and `run.py` its step 5. `price.py`, `limits.py` and `front.py`
answer the other questions that a user can ask.
"""
