"""The exact master equation of one pattern, as plain data.

A pattern gains probability from each placement of a rule that produces it, and loses it to each
placement that spoils it. Either needs the pattern's surroundings, so the equation for n sites
involves longer patterns: that is the hierarchy.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import sympy

from klsmft.lattices.cluster import patterns_on
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern, Shape, Site, sites_of
from klsmft.models.counts import by_value, in_standard_place
from klsmft.models.dynamics import Dynamics
from klsmft.models.moves import Placement, by_match, placements, starting_at

_FEW_STATES = 4096


class Term(NamedTuple):
    """The probability of ``pattern`` times a product of `factors`, whose indices are ``weight``.

    Where each site has its own factors, they are numbered as in `Lattice.factor`.
    """

    weight: tuple[int, ...]
    pattern: Pattern


Balance = Mapping[Term, int]
"""A sum of terms, each with an integer coefficient: positive for gain, negative for loss."""


def factors(dynamics: Dynamics) -> tuple[sympy.Expr, ...]:
    """The distinct rates; and under parallel update, then the probabilities of not firing."""
    return dynamics.rates + dynamics.idle


def balance(dynamics: Dynamics, pattern: Pattern, lattice: Lattice | None = None) -> Balance:
    """dP(pattern)/dt, or under parallel update its change in one step. Equal terms cancel."""
    lattice = lattice or dynamics.lattice
    if dynamics.update == "parallel":
        return _parallel_balances(dynamics, sites_of(pattern), lattice)[pattern]
    wanted = dict(pattern)
    terms: Counter[Term] = Counter()
    for placed in placements(dynamics, sites_of(pattern), lattice):
        weight = (lattice.factor(placed.rate, placed.origin, len(dynamics.rates)),)
        for sign, source in placed.effects(wanted):
            terms[Term(weight, in_standard_place(source, lattice))] += sign
    return _without_zeros(terms)


def after_one_step(dynamics: Dynamics, pattern: Pattern) -> Balance:
    """P(pattern) itself after a parallel step, in which every term is positive."""
    balances = _parallel_balances(dynamics, sites_of(pattern), dynamics.lattice, as_change=False)
    return balances[pattern]


def transport(dynamics: Dynamics, species: int, direction: int) -> Balance:
    """The flux of one species along the field (``direction`` +1) or against it (-1).

    On a crystal it is that of a whole cell, whose coefficients are lengths.
    """
    terms: dict[Term, Any] = defaultdict(int)
    for placed in starting_at(dynamics):
        steps = max(direction * placed.displacement[species - 1], 0)
        for source in by_value(placed.before, placed.condition):
            terms[Term((placed.rate,), in_standard_place(source, dynamics.lattice))] += steps
    return _without_zeros(terms)


def _without_zeros(terms: Mapping[Term, int]) -> Balance:
    """The terms that do not cancel, in reading order: shortest patterns first."""
    order = sorted(terms, key=lambda term: (len(term.pattern), term.pattern, term.weight))
    return {term: terms[term] for term in order if terms[term]}


@functools.lru_cache(maxsize=32)
def _parallel_balances(
    dynamics: Dynamics, shape: Shape, lattice: Lattice, as_change: bool = True
) -> Mapping[Pattern, Balance]:
    """The equations of all patterns on a shape under parallel update, from its `surroundings`.

    They give the change in one step, or without ``as_change`` the probability after it.
    """
    terms: dict[Pattern, Counter[Term]] = defaultdict(Counter)
    for old, matches in surroundings(dynamics, shape, lattice):
        source = lattice.standard(old.items())
        for weight, changes in _outcomes(matches, dynamics, lattice):
            for sign, states in ((+1, old | changes), (-1, old))[: 1 + as_change]:
                pattern = tuple((site, states[site]) for site in shape)
                terms[pattern][Term(weight, source)] += sign
    return {
        pattern: _summed_over_ends(terms[pattern], dynamics.states, lattice)
        for pattern in patterns_on(shape, dynamics.states)
    }


def surroundings(
    dynamics: Dynamics, shape: Shape, lattice: Lattice | None = None
) -> Iterator[tuple[dict[Site, int], list[list[Placement]]]]:
    """Each state of the sites that decide what happens to the shape, with the rules that match.

    The rules come in groups of alternatives. If those sites have too many states to list, they are
    added one at a time, and only while some match still depends on them.
    """
    nearby = placements(dynamics, shape, lattice)
    around = tuple(sorted(set(shape).union(*(sites_of(placed.before) for placed in nearby))))
    wanted = {placed.match for placed in nearby}
    groups = by_match(p for p in placements(dynamics, around, lattice) if p.match in wanted)
    first = around if dynamics.states ** len(around) <= _FEW_STATES else shape

    def read(known: dict[Site, int], possible: list[list[Placement]]) -> Iterator[Any]:
        possible = [g for g in possible if all(known.get(x, s) == s for x, s in g[0].before)]
        unread = {site for group in possible for site, _ in group[0].before} - known.keys()
        if not unread:
            yield known, possible
            return
        nearest = min(unread, key=lambda site: (abs(site[0] - shape[0][0]), site))
        for state in range(dynamics.states):
            yield from read(known | {nearest: state}, possible)

    for pattern in patterns_on(first, dynamics.states):
        yield from read(dict(pattern), groups)


def _outcomes(
    matches: list[list[Placement]], dynamics: Dynamics, lattice: Lattice
) -> Iterator[tuple[tuple[int, ...], dict[Site, int]]]:
    """Each choice of one alternative or none at each match: its weight, and what it changes."""
    rates = len(dynamics.rates)

    def options(group: list[Placement]) -> list[tuple[int, Pattern]]:
        fired = [(lattice.factor(p.rate, p.origin, 2 * rates), p.changes) for p in group]
        idle = lattice.factor(rates + group[0].rate, group[0].origin, 2 * rates), ()
        return fired if dynamics.idle[group[0].rate] == 0 else [*fired, idle]

    for chosen in itertools.product(*map(options, matches)):
        changes = {site: new for _, cells in chosen for site, new in cells}
        yield tuple(sorted(factor for factor, _ in chosen)), changes


def _summed_over_ends(terms: Counter[Term], states: int, lattice: Lattice) -> Balance:
    """Write P(0 s) + P(1 s) as P(s), and likewise at the other end, wherever that fits."""
    for length in range(max((len(term.pattern) for term in terms), default=0), 0, -1):
        for kept in (slice(1, None), slice(None, -1)):
            families = defaultdict(list)
            for term, count in terms.items():
                if count and len(term.pattern) == length:
                    parent = Term(term.weight, lattice.standard(term.pattern[kept]))
                    families[parent, count].append(term)
            for (parent, count), members in families.items():
                # Members that differ only in the dropped site, and show each of its states.
                if len(members) == states and len({sites_of(m.pattern) for m in members}) == 1:
                    terms.subtract(dict.fromkeys(members, count))
                    terms[parent] += count
    return _without_zeros(terms)
