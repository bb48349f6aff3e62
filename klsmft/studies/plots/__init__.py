"""Plots of sweeps and of lattices."""
