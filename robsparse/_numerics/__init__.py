"""Tools that know nothing of plants or gains.

`support` is the plumbing, `matrices` the arithmetic with error bounds, `systems` the equations and
responses of linear systems, and `forms` the matrices that depend on parameters. Start with
`matrices/balls.py` and `systems/time_domain.py`, on which every proof rests.
"""
