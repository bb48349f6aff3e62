"""The rates of one point, in groups by magnitude, so that drawing a move takes a constant time.

The kernel lists the possible moves of each group. It draws a group in proportion to its length
times its fastest rate, then one of its members, and fires that with the chance rate / fastest. This
is exact. No move that is impossible is ever drawn, and at least every other draw fires (the
composition method of Slepoy, Thompson and Plimpton, J. Chem. Phys. 128, 205101, 2008).
"""

from typing import NamedTuple

import numpy as np

from klsmft.sim.events.tables import Tabulated


class Rates(NamedTuple):
    """Group 0 holds the moves that cannot fire. The others run from slow to fast."""

    group: np.ndarray
    """``[class of site × tally]``: the group of each rate.

    Each class has a tally for each kind of rule, from kind 0, and then one for each state.
    """
    chance: np.ndarray
    """``[class of site × tally]``: the rate over the fastest rate of its group."""
    fastest: np.ndarray
    """``[group]``: the fastest rate in each."""
    starts: np.ndarray
    """``[group + 1]``: where each list begins, in one array that has room for all."""


def in_groups(tabulated: Tabulated, rates: np.ndarray, cells: int, states: int) -> Rates:
    """Group the rates ``[class of site, kind]``, so that each group spans at most a factor of 2.

    There is either one class for all cells, or a class for each cell.
    """
    distinct, fastest = np.unique(rates[rates > 0]), []
    while distinct.size:
        fastest.append(distinct[-1])
        distinct = distinct[: np.searchsorted(distinct, fastest[-1] / 2)]
    bounds = np.array([0.0, *fastest[::-1]])
    rates = np.pad(rates, [(0, 0), (1, states)])
    group = np.searchsorted(bounds, rates)

    # A move is in one list at a time, so a list needs room for each move that can enter it.
    moves = np.arange(len(rates))[:, None] * tabulated.moves + tabulated.move_of
    pairs = np.unique(moves * len(bounds) + group[:, 1:-states])
    room = np.bincount(pairs % len(bounds), minlength=len(bounds)) * (cells // len(rates))
    room[0] = cells * tabulated.moves
    chance = rates / np.where(group > 0, bounds[group], 1)
    return Rates(
        group.astype(np.uint16).ravel(), chance.ravel(), bounds, np.append(0, room.cumsum())
    )
