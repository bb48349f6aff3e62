"""The event-driven engine: one lattice at a time, and only the moves that are possible on it.

`tables`, `rates` and `driving` turn a model into plain arrays, and `particles` says which particle
goes where. `kernel` runs on those, with `tallies`, `parallel`, `shares` and `tracking`. Only these
five are compiled by Numba, once for all models.
"""
