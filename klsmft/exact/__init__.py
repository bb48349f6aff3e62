"""The full master equation of a small ring or torus."""
