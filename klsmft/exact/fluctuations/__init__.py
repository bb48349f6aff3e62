"""The fluctuations of a current in a finite Markov chain."""
