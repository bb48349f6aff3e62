"""The closed equations of a periodic state in JAX, for any lattice."""
