"""Rules on a crystal: one for each site, or for each bond in both directions."""
