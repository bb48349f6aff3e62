"""What the results of the theory, of exact lattices and of simulations have in common."""
