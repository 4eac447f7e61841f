"""Proofs for constant parameters and delays, by branch and bound.

The box of parameters is halved into cells, each cell is bounded, and the worst are halved again.
There are two kinds of cell:

- `bands`: a band of frequencies times a box, for stability and for either norm;
- `covariance`: a box alone, for the H2 norm.

A bound rests only on these modules, which account for round-off and which `verify` runs again:

- `tree`: the cells cover the box, and their bounds combine into one;
- `band_cells`: the bound on a band. It encloses the `response`, the `sectors` of the parameters
  and the `leftovers` of sampling, and checks either the `inequality` or an `expansion`;
- `boundary_cells`: the same, where the boundary of one of the poles' `regions` takes the place of
  the imaginary axis. It encloses the `boundary_response`;
- `covariance_cells`: the bound on a box;
- `goals`: what a bound measures.

The rest choose cells, multipliers and scalings. A fault there can cost time or tightness, but
cannot make a bound false: `refining`, `bands`, `clearing`, `covariance`, `tuning`, `barrier` and
`work`. Start with `refining.py`.
"""
