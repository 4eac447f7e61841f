"""Proofs of the user's goals for one controller. Start with `prove_goals.py`."""
