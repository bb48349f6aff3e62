"""Parameters from measured fluxes."""
