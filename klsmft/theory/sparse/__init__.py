"""The theory site by site: open ends, rates that vary, wide particles, lanes and networks.

It is written in NumPy and SciPy's sparse matrices, so that no length of chain has to be compiled.
`solvers.host` lends it to JAX.
"""
