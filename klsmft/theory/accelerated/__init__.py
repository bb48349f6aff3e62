"""Quicker forms of the dense equations. The tests compare each with the general route."""
