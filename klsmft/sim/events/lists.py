"""What the kernel keeps up to date from one event to the next."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from klsmft.sim.events.rates import Rates
from klsmft.sim.events.tables import Tables, Torus


class Lists(NamedTuple):
    """The moves of all cells, sorted by their group of `Rates`. An *entry* is a move in a cell."""

    keys: np.ndarray
    """``[entry]``: the key, which says what the move sees. See `tables`."""
    members: np.ndarray
    """The entries of each group, from `Rates.starts` to ``ends``."""
    ends: np.ndarray
    places: np.ndarray
    """``[entry]``: where it is among the members."""
    sums: np.ndarray
    """``[group]``: the total rate of draws from this group and all slower ones."""
    changed: np.ndarray
    """``[update, 3]``: each entry whose kind the last event changed, and its old and new tally."""
    times: np.ndarray
    """``[class of site × tally]``: Σ (times at which n fell) - Σ (rose). See `tallies`."""
    counts: np.ndarray
    """``[class of site × tally]``: n itself. It is worked out only when it is needed."""
    due: np.ndarray
    """Under parallel update, the cell and the kind of each move that is to fire in this step."""
    variates: np.ndarray
    """``[cell]``: the uniform variate of the match there, less the chances already tried."""


def empty_lists(tables: Tables, rates: Rates, torus: Torus) -> Lists:
    """Allocate the lists for a leg, since the kernel cannot allocate anything itself."""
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
