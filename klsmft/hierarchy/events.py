"""The master equations of a chain, listed by event instead of by pattern.

An event is one rule in one neighbourhood, wide enough to hold every cluster that it touches. It
changes the count of each pattern by a whole number, so dP/dt = (changes) × (rates of events), as in
a chemical reaction network. For a move that only shifts a pattern along, that number is exactly 0.
In the pattern's own equation the same move is a gain and a loss, which cancel only numerically.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from klsmft.lattices.cluster import span, word_number
from klsmft.lattices.patterns import Pattern, Shape
from klsmft.models.dynamics import Dynamics
from klsmft.models.moves import Placement, starting_at, transitions


class Events(NamedTuple):
    """Event k happens at ``rates[rate[k]]`` times the probability of its neighbourhood.

    That neighbourhood has ``length[k]`` sites, and ``word[k]`` is the `word_number` of its state.
    """

    rate: np.ndarray
    length: np.ndarray
    word: np.ndarray
    changes: np.ndarray
    """``[pattern, event]``, whole numbers."""


@functools.lru_cache(maxsize=64)
def count_events(dynamics: Dynamics, n: int) -> int:
    """How many events the n-cluster has at most, without listing them."""
    free = (len(_neighbourhood(p, n)) - len(p.before) for p in starting_at(dynamics))
    return sum(dynamics.states**sites for sites in free)


def events(dynamics: Dynamics, patterns: Sequence[Pattern]) -> Events:
    """The events that change any of these patterns, none of which may have a wildcard."""
    n, states = max(map(len, patterns), default=1), dynamics.states
    starts = np.cumsum([0, *(states**m for m in range(n + 1))])
    wanted = [starts[len(pattern)] + word_number(pattern, states) for pattern in patterns]
    labels, changes = [], []
    for placed in starting_at(dynamics):
        sites = _neighbourhood(placed, n)
        moves = transitions([placed], sites, states)
        rows = {
            sites[i : i + m]: starts[m] for m in range(1, n + 1) for i in range(len(sites) - m + 1)
        }
        change = moves.count_changes(rows, starts[-1])[:, wanted]
        matters = change.any(axis=1)
        labels.append(
            np.stack(np.broadcast_arrays(moves.rate, len(sites), moves.before))[:, matters]
        )
        changes.append(change[matters])
    rate, length, word = np.hstack(labels)
    return Events(rate, length, word, np.vstack(changes).T.astype(float))


def _neighbourhood(placed: Placement, n: int) -> Shape:
    """The rule's sites, and those of every n-cluster that it changes."""
    read, changed = ([x for (x, _), _ in cells] for cells in (placed.before, placed.changes))
    return span(min(read[0], changed[0] - n + 1), max(read[-1], changed[-1] + n - 1) + 1)
