"""Closed systems in JAX: steady states, gradients, time evolution; exact small lattices."""
