"""The bitwise engine: many lattices advance at once, as the bits of machine words."""
