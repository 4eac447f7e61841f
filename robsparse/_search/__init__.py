"""`sparsify`, `tradeoff` and `tune`: a descent in the gain, within a search over its patterns.

Start with `problem.py`, which says what is to be solved, and then `stages/budget.py`, which runs
the five steps of the method. `imitation.py` makes the problem from a reference, and `tuning.py`
from the user's goals. Each folder uses only those listed before it:

- `scenarios`: the parameter values, delays and lost links over which a goal is at its worst;
- `costs`: the goals, each with its value and gradient for one gain in one scenario;
- `fitting`: their combination into one objective, and the descent on a fixed pattern;
- `patterns`: pruning, swapping and regrowing;
- `stages`: from a first guess to a certified design.

Nothing here is trusted. Every design gets its figures from the prover in `_analysis`.
"""
