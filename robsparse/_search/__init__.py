"""`sparsify` and `tradeoff`: a descent in the gain, within a search over its patterns."""
