"""A uniform lattice: few unknowns, in JAX and in logarithms."""
