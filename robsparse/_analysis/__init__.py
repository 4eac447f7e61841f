"""What can be said about one gain or system. Start with `certify.py`.

The files here are the public functions and their results. Below them, `norms` computes nominal
norms, `worst` finds what is attained, `lemmas` and `cells` bound it, `proofs` chooses among those
bounds, and `checks` holds a finished result against the model as it was given.
"""
