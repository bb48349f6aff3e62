"""Rules to Monte Carlo. It never imports the theory that it is there to check."""
