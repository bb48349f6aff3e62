"""The master equations of a chain, listed by event instead of by pattern.

An event is one rule in one neighbourhood, wide enough to hold every cluster that it touches. It
changes the count of each pattern by a whole number, so d P/dt = (changes) x (rates of events), as
in a chemical reaction network. A move that only shifts a pattern along has a zero there, where the
pattern's own equation has a gain and a loss that cancel only in value.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from klsmft.hierarchy.balance import Term
from klsmft.hierarchy.cluster import row
from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Pattern
from klsmft.models.rules import Rule


class Events(NamedTuple):
    terms: tuple[Term, ...]
    changes: np.ndarray
    """``[pattern, term]``, whole numbers."""


def count_events(dynamics: Dynamics, n: int) -> int:
    """How many events the n-cluster has at most, without listing them."""
    free = (len(_neighbourhood(rule, n)) - len(rule.sites) for rule in dynamics.rules)
    return sum(dynamics.states**sites for sites in free)


def events(dynamics: Dynamics, patterns: Sequence[Pattern]) -> Events:
    """The events that change any of these patterns, none of which may have a wildcard."""
    n, states = max(map(len, patterns)), dynamics.states
    terms, changes = [], []
    for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True):
        span = _neighbourhood(rule, n)
        named = [x - span.start for x, _ in rule.sites]
        free = sorted(set(range(len(span))) - set(named))
        before = np.empty((len(span), states ** len(free)), dtype=np.int64)
        before[free] = np.indices((states,) * len(free)).reshape(len(free), before.shape[1])
        after = before.copy()
        before[named], after[named] = np.c_[list(rule.before)], np.c_[list(rule.after)]
        change = _counts(after, patterns, states) - _counts(before, patterns, states)
        matters = change.any(axis=0)
        terms += [Term((rate,), row(*word)) for word in before.T[matters].tolist()]
        changes.append(change[:, matters])
    return Events(tuple(terms), np.hstack(changes).astype(float))


def _neighbourhood(rule: Rule, n: int) -> range:
    changed = [x for (x, _), _ in rule.changes]
    return range(
        min(rule.sites[0][0], changed[0] - n + 1), max(rule.sites[-1][0], changed[-1] + n - 1) + 1
    )


def _counts(words: np.ndarray, patterns: Sequence[Pattern], states: int) -> np.ndarray:
    """How often each pattern occurs in each of ``words[site, word]``."""

    @functools.cache
    def numbers(length: int) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(words, length, axis=0)
        return windows @ states ** np.arange(length)[::-1]

    return np.array([(numbers(len(p)) == word_number(p, states)).sum(axis=0) for p in patterns])


def word_number(pattern: Pattern, states: int) -> int:
    """The place of a pattern among all those of its shape, in counting order."""
    return functools.reduce(lambda number, cell: number * states + cell[1], pattern, 0)
