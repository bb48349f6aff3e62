"""What the event-driven engine measures, in Numba.

Nothing is sampled. Each tally is the exact integral ∫ n dt, where n counts the places at which a
kind of rule can fire, or the sites in a state. It is found from the times at which n changes:

    ∫ n dt = n(end) × end + Σ (times at which n falls) - Σ (times at which n rises).
"""

import numpy as np
from numpy import uint32

from klsmft.sim.events.compiling import compiled
from klsmft.sim.events.driving import Driving
from klsmft.sim.events.lists import Lists
from klsmft.sim.events.shares import integral_between, moment_of, share_at
from klsmft.sim.events.tables import Tables


@compiled
def rescale_times(
    driving: Driving, lists: Lists, changed: uint32, began: float, elapsed: float
) -> None:
    """Correct the tallies that an event has just changed, if their rates follow a schedule.

    The kernel entered the time elapsed, and this replaces it by ∫ share dt over that time.
    """
    start, end = moment_of(driving, began), moment_of(driving, began + elapsed)
    for k in range(changed):
        for side, sign in ((1, 1.0), (2, -1.0)):
            tally = lists.changed[k, side]
            column = driving.column_of[tally]
            if column >= 0:
                integral = integral_between(driving, start, end, column)
                lists.times[tally] += sign * (integral - elapsed)


@compiled
def count_kinds(tables: Tables, lists: Lists, states: np.ndarray, stride: uint32) -> None:
    """Count the present n of every tally, into `Lists.counts`."""
    moves, kinds = len(tables.first_key), len(tables.effect_of)
    lists.counts[:] = 0
    for cell in range(len(lists.keys) // moves):
        for entry in range(cell * moves, (cell + 1) * moves):
            lists.counts[uint32(cell * stride + tables.kind_of[lists.keys[entry]])] += 1
        for site in range(cell * tables.places, (cell + 1) * tables.places):
            lists.counts[uint32(cell * stride + kinds + states[site])] += 1


@compiled
def add_to_tallies(
    driving: Driving,
    lists: Lists,
    tallies: np.ndarray,
    integrate: bool,
    began: float,
    elapsed: float,
) -> None:
    """Add the integrals over the time that has elapsed, or else the present counts."""
    driven, start, end = len(driving.edges) > 0, (0.0, 0, 0.0), (0.0, 0, 0.0)
    if driven:
        start, end = moment_of(driving, began), moment_of(driving, began + elapsed)
    for k in range(len(tallies)):
        column = driving.column_of[k] if driven else -1
        if integrate:
            time = elapsed if column < 0 else integral_between(driving, start, end, column)
            tallies[k] += lists.times[k] + time * lists.counts[k]
        else:
            tallies[k] += share_at(driving, end, column) * lists.counts[k]
