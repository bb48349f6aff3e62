"""The event-driven engine: one lattice at a time, and only the moves that are possible on it.

`tables` and `rates` turn a model into plain arrays, and `particles` says who goes where. `kernel`
and `tracking` run on those. They alone need Numba, and are compiled once for all models.
"""
