"""Rules to exact master equations, as plain data, SymPy and LaTeX."""
