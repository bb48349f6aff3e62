"""The full master equation of a small lattice, solved without any closure.

`orbits` lists the configurations and the `jumps` between them. `stationary` finds their steady
state, or `periodic` the state that repeats under a schedule, and `state` reads the results off it.
"""
