"""Proofs for real, constant parameters: split their box into cells, and bound each cell."""
