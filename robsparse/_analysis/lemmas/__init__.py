"""Bounds from one Lyapunov matrix for all the uncertainty. Start with `witness.py`.

Trusted: `witness.py` checks a Lyapunov matrix against Lemma 2 or 3, and `popov.Popov` restates
Popov's inequality as Lemma 2's. Nothing else makes a `Proof`.

Untrusted: `bounds.py` tries multipliers from `multipliers.py`, and for those the Lyapunov matrices
of `candidates.py`. A mistake there can lose a bound or loosen it, but the check keeps it true.
"""
