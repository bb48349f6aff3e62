"""Parameters from measured fluxes, and in `profile` from measured densities."""
