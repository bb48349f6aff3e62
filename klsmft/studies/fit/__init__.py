"""Fitting a model's parameters to measured fluxes, and (in `profile`) to measured densities."""
