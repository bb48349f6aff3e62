"""The Markov closure of a chain as array operations, faster than the general route."""
