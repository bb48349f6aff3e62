"""Quicker forms of the dense equations. The tests hold each to the general route."""
