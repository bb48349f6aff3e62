"""Roots and trajectories of a `Theory`, whatever its lattice or closure."""
