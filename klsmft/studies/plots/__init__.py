"""Plots of results: sweeps, chains, networks, crystals, simulated lattices and tracers."""
