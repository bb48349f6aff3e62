"""The closed equations of one position, as products of things to look up near it.

They are derived once, on an endless chain on which every rule acts everywhere at a rate of its own.
A real chain is then a matter of which rates are 0.
"""

import functools
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from klsmft.hierarchy.balance import Balance, Term, balance, factors
from klsmft.hierarchy.cluster import row, words
from klsmft.hierarchy.placements import starting_at
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.geometry import ENDLESS
from klsmft.numerics.profile.tables import vocabulary

ONE, TABLE, CONDITIONAL, FACTOR = range(4)
"""The kinds of look-up."""


class Template(NamedTuple):
    """Sums of terms, for the cluster that ends at site 0."""

    sums: int
    sum: np.ndarray
    coefficient: np.ndarray
    """These two are ``[term]``: the sum that it belongs to, and a whole number."""
    look_ups: np.ndarray
    """``[term, look-up, kind / site / word or factor]``."""


def factors_from(dynamics: Dynamics, rates: Any, xp: Any = np) -> Any:
    """``[..., site, factor]``, as the look-ups number them, from ``rates[..., site, rule]``."""
    if dynamics.update != "parallel":
        return rates
    idle = 1 - with_alternatives(dynamics, rates, xp)
    return xp.concatenate([rates, xp.where((idle < 0) & (idle >= -ROUND_OFF), 0, idle)], axis=-1)


def with_alternatives(dynamics: Dynamics, rates: Any, xp: Any = np) -> Any:
    """``[..., site, rule]``: its rate plus those of its alternatives on the same sites."""
    rules = dynamics.rules
    by_shift: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(rules), len(rules))))
    for own, group in enumerate(dynamics.alternatives):
        for other in group:
            by_shift[rules[other].origin_of(rules[own])][other, own] = 1
    return sum(xp.roll(rates, shift, axis=-2) @ matrix for shift, matrix in by_shift.items())


@functools.lru_cache(maxsize=32)
def changes(dynamics: Dynamics, n: int, every_word: bool) -> Template:
    """dP/dt of each word; or only of those whose last site is free, as the others follow."""
    known, rules = vocabulary(n, dynamics.states, dynamics.width), dynamics.rule_by_rule
    wanted = zip(known.place, known.branching | every_word, strict=True)
    return _closed(rules, n, [balance(rules, row(*w), ENDLESS) if on else {} for w, on in wanted])


@functools.lru_cache(maxsize=32)
def moves(dynamics: Dynamics, n: int) -> Template:
    """How often each rule acts, with its origin on the cluster's last site."""
    rules = dynamics.rule_by_rule
    weights = (ENDLESS.factor(k, (n - 1, 0), len(factors(rules))) for k in range(len(rules.rules)))
    placed = starting_at(rules, (n - 1, 0), ENDLESS)
    return _closed(
        rules, n, [{Term((k,), p.before): 1} for k, p in zip(weights, placed, strict=True)]
    )


def _closed(rules: Dynamics, n: int, sums: list[Balance]) -> Template:
    """The sums are those of a cluster on the sites 0 to n - 1."""
    known, count = vocabulary(n, rules.states, rules.width), len(factors(rules))
    terms = Counter[tuple[int, tuple[tuple[int, int, int], ...]]]()
    for number, each in enumerate(sums):
        for (weight, pattern), times in each.items():
            given = {x: state for (x, _), state in pattern}
            first, last = min([0, *given]), max([n - 1, *given])
            rates = [(FACTOR, k // count - n + 1, k % count) for k in weight]
            shifted = {x - first: state for x, state in given.items()}
            for word in words(last - first + 1, rules.states, rules.width, shifted):
                start, *later = (known.place[word[k : k + n]] for k in range(len(word) - n + 1))
                further = [
                    (CONDITIONAL, first + k, place)
                    for k, place in enumerate(later, 1)
                    if known.branching[place]
                ]
                terms[number, ((TABLE, first, start), *rates, *further)] += times
    kept = [(number, times, parts) for (number, parts), times in terms.items() if times]
    look_ups = np.full((len(kept), max((len(parts) for *_, parts in kept), default=1), 3), ONE)
    for line, (*_, parts) in zip(look_ups, kept, strict=True):
        line[: len(parts)] = parts
    numbers, counts = np.array([term[:2] for term in kept], int).reshape(-1, 2).T
    return Template(len(sums), numbers, counts, look_ups)
