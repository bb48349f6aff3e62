"""The rules of a chain as one table of transitions between the states of a sliding window."""

import itertools
from typing import NamedTuple

from klsmft.models.dynamics import Dynamics

Word = tuple[int, ...]


class Window(NamedTuple):
    """``transitions`` lists (before, after, index of the rate), with no wildcards left."""

    states: int
    width: int
    transitions: tuple[tuple[Word, Word, int], ...]


def window_of(dynamics: Dynamics) -> Window:
    """The window is as wide as the widest rule; every rule starts at its left edge."""
    width, anything = dynamics.reach[0], range(dynamics.states)
    transitions = []
    for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True):
        left = rule.sites[0][0]
        needs, changes = ({x - left: s for (x, _), s in p} for p in (rule.pattern, rule.changes))
        choices = ([needs[x]] if x in needs else anything for x in range(width))
        for before in itertools.product(*choices):
            after = tuple(changes.get(x, state) for x, state in enumerate(before))
            transitions.append((before, after, rate))
    return Window(dynamics.states, width, tuple(transitions))
