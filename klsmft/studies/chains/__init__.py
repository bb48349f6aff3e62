"""Open chains: their reservoirs, their phases, and their rates from files."""
