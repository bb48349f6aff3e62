"""Reading the tables of `driving`, in Numba."""

import numpy as np

from klsmft.models.schedule import ROUNDING
from klsmft.sim.events.compiling import compiled
from klsmft.sim.events.driving import Driving

Moment = tuple[float, int, float]
"""A time as the number of whole periods that have passed, the piece, and x within the piece."""


@compiled
def moment_of(driving: Driving, time: float) -> Moment:
    """Where a time on the lattice's clock falls in the schedules, found by bisection."""
    slack = ROUNDING * (abs(time) + abs(driving.delay))  # a time this close to an edge is on it
    time, edges = time - driving.delay, driving.edges
    turns = np.floor((time + slack) / driving.period) if driving.period else 0.0
    time -= turns * driving.period
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= time + slack else (low, middle)
    return turns, low, (2 * time - edges[low] - edges[high]) / (edges[high] - edges[low])


@compiled
def share_at(driving: Driving, moment: Moment, column: int) -> float:
    """The rate at that moment, over the highest value that it ever has."""
    return 1.0 if column < 0 else max(_polynomial(driving.shares, moment, column), 0.0)


@compiled
def integral_between(driving: Driving, start: Moment, end: Moment, column: int) -> float:
    """∫ share dt from one moment to another."""
    whole, table = driving.integrals[-1, column, 0], driving.integrals
    within = _polynomial(table, end, column) - _polynomial(table, start, column)
    return float((end[0] - start[0]) * whole + within)


@compiled
def _polynomial(table: np.ndarray, moment: Moment, column: int) -> float:
    value = 0.0
    for power in range(table.shape[2] - 1, -1, -1):
        value = value * moment[2] + table[moment[1], column, power]
    return value
