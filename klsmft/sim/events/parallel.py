"""One step of parallel update, in Numba: which moves fire."""

import numpy as np
from numpy import uint32

from klsmft.sim.events.compiling import compiled
from klsmft.sim.events.driving import Driving
from klsmft.sim.events.lists import Lists
from klsmft.sim.events.rates import Rates
from klsmft.sim.events.shares import moment_of, share_at
from klsmft.sim.events.tables import Tables, Torus


@compiled
def decide(
    tables: Tables,
    torus: Torus,
    rates: Rates,
    driving: Driving,
    lists: Lists,
    stride: uint32,
    step: float,
    rng: np.random.Generator,
) -> int:
    """Put the moves that fire in this step in `Lists.due`, and return their number.

    The alternatives of one match share one uniform variate, so at most one of them fires.
    """
    moves, due = len(tables.first_key), 0
    moment = moment_of(driving, step) if len(driving.edges) else (0.0, 0, 0.0)
    lists.variates[:] = np.inf
    for entry in range(len(lists.keys)):
        cell, kind = uint32(entry // moves), tables.kind_of[lists.keys[entry]]
        tally = uint32(cell * stride + kind)
        if not rates.group[tally]:
            continue
        chance = rates.chance[tally] * rates.fastest[rates.group[tally]]
        if len(driving.edges):
            chance *= share_at(driving, moment, driving.column_of[tally])
        match = uint32(cell + torus.steps[torus.zone[cell], tables.match_offset[kind]])
        variate = rng.random() if lists.variates[match] == np.inf else lists.variates[match]
        lists.variates[match] = variate - chance
        if 0 <= variate < chance:
            lists.due[due, 0], lists.due[due, 1], due = cell, kind, due + 1
    return due
