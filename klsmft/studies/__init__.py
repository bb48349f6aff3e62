"""Sweeps, fits, plots and the paper's figures."""
