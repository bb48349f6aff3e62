"""The closures of the square lattice as array operations."""
