"""What the kernel keeps up to date from one event to the next."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from klsmft.sim.events.rates import Rates
from klsmft.sim.events.tables import Tables, Torus


class Lists(NamedTuple):
    """The moves of all cells, sorted by their group of `Rates`. An *entry* is a move in a cell."""

    keys: np.ndarray
    """``[entry]``."""
    members: np.ndarray
    """The entries of each group, from `Rates.starts` to ``ends``."""
    ends: np.ndarray
    places: np.ndarray
    """``[entry]``: where it is among the members."""
    sums: np.ndarray
    """``[group]``: the rate of draws from it and all slower groups."""
    changed: np.ndarray
    """``[update, 3]``: the entries whose kind an event has changed, with both their tallies."""
    times: np.ndarray
    """``[class of site × tally]``: the sums of times in the formula of `tallies`."""
    counts: np.ndarray
    """The same shape: n."""
    due: np.ndarray
    """Under parallel update, the cell and the kind of each move that is to fire in this step."""
    variates: np.ndarray
    """``[cell]``: what is left of the uniform variate of the match there."""


def empty_lists(tables: Tables, rates: Rates, torus: Torus) -> Lists:
    """The kernel allocates nothing itself."""
    cells, readers = len(torus.zone), int(np.diff(torus.reader_starts).max(initial=0))
    entries, groups, tallies = cells * len(tables.first_key), len(rates.fastest), len(rates.group)
    return Lists(
        keys=np.empty(entries, uint32),
        members=np.empty(rates.starts[-1], uint32),
        ends=np.empty(groups, uint32),
        places=np.empty(entries, uint32),
        sums=np.zeros(groups),
        changed=np.empty((len(tables.updates) + 2 * readers + 1, 3), uint32),
        times=np.zeros(tallies),
        counts=np.zeros(tallies, uint32),
        due=np.empty((cells * tables.parallel, 2), uint32),
        variates=np.empty(cells * tables.parallel),
    )
