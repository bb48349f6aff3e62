"""Roots of a `Theory`, whatever its lattice or closure."""
