"""The search for the worst admissible plant. It proves nothing. Start with `search.py`.

`search.py` maximises any measure over scenarios. `adversary.py` applies it to a system with one of
the `measures.py`, and `critical_delays.py` to a delay margin. `attained.py` holds the searches that
a certificate makes, and `worst_case.py` offers them to the user.
"""
