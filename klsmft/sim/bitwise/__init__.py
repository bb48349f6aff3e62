"""Advancing many lattices at once, as the bits of machine words."""
