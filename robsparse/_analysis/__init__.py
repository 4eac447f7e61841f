"""Judging a given gain or system: norms, proofs, and the worst cases that they bound."""
