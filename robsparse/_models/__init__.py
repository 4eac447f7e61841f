"""What the user describes, checked, and then scaled for the proofs.

`uncertain` holds parameters and blocks, `plants` the partitioned plant, `controllers` the gains and
their links, and `scaled` the system that a proof speaks of.
Start with `plants/partitioned.py`.
"""
