"""What every theory shares, and the general route from SymPy to numbers."""
