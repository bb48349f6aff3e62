"""The closed equations of one position, as sums of products of numbers to look up near it.

Under the Markov closure each term is a coefficient × P(a word) × Π rates × Π conditionals. The
terms are derived once, on an endless chain on which every rule acts everywhere at a rate of its
own. A real chain is then a matter of which rates are 0.
"""

import functools
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from klsmft.hierarchy.balance import Balance, Term, balance, factors
from klsmft.lattices.cluster import pattern_of, span, words_with
from klsmft.lattices.lattice import Lattice, chain_of_sites
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.moves import placements, starting_at
from klsmft.solvers.logspace import flushed
from klsmft.theory.sparse.tables import Tables, vocabulary

ONE, TABLE, CONDITIONAL, FACTOR = range(4)
"""The kinds of look-up."""


class Template(NamedTuple):
    """Sums of terms, for the cluster that ends at site 0."""

    sums: int
    sum: np.ndarray
    coefficient: np.ndarray
    """For each term, ``sum`` is the sum that it belongs to, and ``coefficient`` a whole number."""
    look_ups: np.ndarray
    """``[term, look-up, kind / site / word or factor]``."""


def factors_from(dynamics: Dynamics, rates: Any, xp: Any = np) -> Any:
    """``[..., site, factor]``, as the look-ups number them, from ``rates[..., site, rule]``."""
    if dynamics.update != "parallel":
        return rates
    idle = 1 - with_alternatives(dynamics, rates, xp)
    return xp.concatenate([rates, flushed(idle, ROUND_OFF)], axis=-1)


def factor_changes(dynamics: Dynamics, changes: Any, xp: Any = np) -> Any:
    """The change of `factors_from`, for a change ``[..., site, rule]`` of the rates."""
    if dynamics.update != "parallel":
        return changes
    return xp.concatenate([changes, -with_alternatives(dynamics, changes, xp)], axis=-1)


def with_alternatives(dynamics: Dynamics, rates: Any, xp: Any = np) -> Any:
    """``[..., site, rule]``: its rate plus those of its alternatives on the same sites."""
    rules = dynamics.rules
    by_shift: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(rules), len(rules))))
    for own, group in enumerate(dynamics.alternatives):
        for other in group:
            by_shift[rules[other].origin_of(rules[own])][other, own] = 1
    return sum(xp.roll(rates, shift, axis=-2) @ matrix for shift, matrix in by_shift.items())


@functools.lru_cache(maxsize=64)
def changes(
    dynamics: Dynamics, n: int, every_word: bool, chain: Lattice | None = None, first: int = 0
) -> Template:
    """dP/dt of each word; or only of those whose last site is free, as the others follow.

    On a real chain, they are those of the cluster that starts at the site ``first``.
    """
    rules, chain = dynamics.rule_by_rule, chain or dynamics.lattice.endless
    known = vocabulary(n, rules.states**chain.across, rules.width)
    sums = [
        balance(rules, pattern_of(word, rules.states, chain.across, first), chain) if on else {}
        for word, on in zip(known.place, known.branching | every_word, strict=True)
    ]
    return _closed(rules, n, sums, first)


def changes_along(tables: Tables, every_word: bool) -> list[tuple[Template, np.ndarray]]:
    """The `changes` of a chain, each with the sites whose tables they hold for.

    Under parallel update every match doubles the number of terms. So there the end rules are not
    laid on every site, and each cluster that they touch is derived by itself.
    """
    dynamics, n, chain = tables.dynamics, tables.n, tables.chain
    sites = np.arange(chain.length)
    if dynamics.update != "parallel" or not chain.ends:
        return [(changes(dynamics, n, every_word), sites)]
    rules = dynamics.rule_by_rule
    far = n + 2 * dynamics.reach[0] + max(abs(rule.at or 0) for rule in rules.rules)

    def derived(before: int, after: int) -> Template:
        """For the cluster whose last site has so many others before it, and after it."""
        shortest = chain_of_sites(before + 1 + after, ends=True)
        return changes(dynamics, n, every_word, shortest, before - n + 1)

    def at_an_end(site: int) -> bool:
        touching = placements(rules, span(site - n + 1, site + 1), chain)
        return any(rules.rules[placed.rate].at is not None for placed in touching)

    last = chain.length - 1
    own = [i for i in sites[(sites < far) | (sites > last - far)].tolist() if at_an_end(i)]
    found = [(derived(min(i, far), min(last - i, far)), np.array([i])) for i in own]
    bulk = np.setdiff1d(sites, own)
    return found + ([(derived(far, far), bulk)] if len(bulk) else [])


@functools.lru_cache(maxsize=32)
def moves(dynamics: Dynamics, n: int) -> Template:
    """How often each rule acts, with its origin on the cluster's last site, lane by lane."""
    rules, chain = dynamics.rule_by_rule, dynamics.lattice.endless
    sums: list[Balance] = []
    for site in span(n - 1, n, chain.across):
        placed = {each.rate: each.before for each in starting_at(rules, site, chain)}
        for k in range(len(rules.rules)):
            weight = chain.factor(k, site, len(factors(rules)))
            sums.append({Term((weight,), placed[k]): 1} if k in placed else {})
    return _closed(rules, n, sums)


def _closed(rules: Dynamics, n: int, sums: list[Balance], offset: int = 0) -> Template:
    """The Markov closure of these sums, which belong to the cluster that starts at ``offset``."""
    across = rules.lattice.across
    known, count = vocabulary(n, rules.states**across, rules.width), len(factors(rules)) * across
    terms = Counter[tuple[int, tuple[tuple[int, int, int], ...]]]()
    for number, each in enumerate(sums):
        for (weight, pattern), times in each.items():
            given = [x - offset for (x, _), _ in pattern]
            first, last = min([0, *given]), max([n - 1, *given])
            rates = [(FACTOR, k // count - offset - n + 1, k % count) for k in weight]
            sites = range(first + offset, last + offset + 1)
            for word in words_with(pattern, sites, rules.states, rules.width, across):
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
