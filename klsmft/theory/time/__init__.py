"""A closed system in time: to given times, or to the steady state that a start leads to."""
