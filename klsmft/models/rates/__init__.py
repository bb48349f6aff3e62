"""Rates: from their text to SymPy, and from there to numbers."""
