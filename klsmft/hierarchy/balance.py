"""The exact master equation of one pattern, as plain data.

A pattern gains probability from each placement of a rule that produces it, and loses it to each
placement that spoils it. Either needs the pattern's surroundings, so the equation for n sites
involves longer patterns: that is the hierarchy.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import sympy

from klsmft.hierarchy.cluster import Shape, patterns_on
from klsmft.hierarchy.placements import Placement, placements, starting_at
from klsmft.models.dynamics import Dynamics
from klsmft.models.geometry import INFINITE, Geometry
from klsmft.models.patterns import Pattern, Site, at_origin, sites_of


class Term(NamedTuple):
    """The probability of ``pattern`` times a product of `factors`, given by their indices.

    Where each site has its own, they are numbered as in `Geometry.factor`.
    """

    weight: tuple[int, ...]
    pattern: Pattern


Balance = Mapping[Term, int]
"""A sum of terms, each with an integer coefficient: positive for gain, negative for loss."""


def factors(dynamics: Dynamics) -> tuple[sympy.Expr, ...]:
    """The distinct rates and, under parallel update, after them the chances of not firing."""
    idle = tuple(1 - rate for rate in dynamics.rates) if dynamics.update == "parallel" else ()
    return dynamics.rates + idle


def balance(dynamics: Dynamics, pattern: Pattern, geometry: Geometry = INFINITE) -> Balance:
    """dP(pattern)/dt, or under parallel update its change in one step. Equal terms cancel."""
    if dynamics.update == "parallel":
        return _parallel_balances(dynamics, sites_of(pattern), geometry)[pattern]
    wanted = dict(pattern)
    terms: Counter[Term] = Counter()
    for placed in placements(dynamics, sites_of(pattern), geometry):
        weight = (geometry.factor(placed.rate, placed.origin, len(dynamics.rates)),)
        for sign, source in placed.effects(wanted):
            terms[Term(weight, geometry.standard(source))] += sign
    return _without_zeros(terms)


def after_one_step(dynamics: Dynamics, pattern: Pattern) -> Balance:
    """P(pattern) itself after a parallel step, in which every term is positive."""
    return _parallel_balances(dynamics, sites_of(pattern), INFINITE, as_change=False)[pattern]


def transport(dynamics: Dynamics, species: int, direction: int) -> Balance:
    """The flux of one species along the field (``direction`` +1) or against it (-1)."""
    terms: Counter[Term] = Counter()
    for placed in starting_at(dynamics):
        steps = max(direction * placed.displacement[species - 1], 0)
        terms[Term((placed.rate,), at_origin(placed.before))] += steps
    return _without_zeros(terms)


def _without_zeros(terms: Mapping[Term, int]) -> Balance:
    """The terms that are left, in reading order: shortest patterns first."""
    order = sorted(terms, key=lambda term: (len(term.pattern), term.pattern, term.weight))
    return {term: terms[term] for term in order if terms[term]}


@functools.lru_cache(maxsize=32)
def _parallel_balances(
    dynamics: Dynamics, shape: Shape, geometry: Geometry, as_change: bool = True
) -> Mapping[Pattern, Balance]:
    """All of a shape's equations at once, from every state of every site that can matter."""
    nearby = placements(dynamics, shape, geometry)
    around = tuple(sorted(set(shape).union(*(sites_of(placed.before) for placed in nearby))))
    terms: dict[Pattern, Counter[Term]] = defaultdict(Counter)
    for surroundings in patterns_on(around, dynamics.states):
        old = dict(surroundings)
        matches = [p for p in nearby if set(p.before) <= set(surroundings)]
        for weight, changes in _outcomes(matches, len(dynamics.rates), geometry):
            for sign, states in ((+1, old | changes), (-1, old))[: 1 + as_change]:
                pattern = tuple((site, states[site]) for site in shape)
                terms[pattern][Term(weight, geometry.standard(surroundings))] += sign
    return {
        pattern: _summed_over_ends(terms[pattern], dynamics.states, geometry)
        for pattern in patterns_on(shape, dynamics.states)
    }


def _outcomes(
    matches: list[Placement], rates: int, geometry: Geometry
) -> Iterator[tuple[tuple[int, ...], dict[Site, int]]]:
    """Each choice of the matches that fire: its weight, and what it changes."""
    for fires in itertools.product((True, False), repeat=len(matches)):
        weight = sorted(
            geometry.factor(m.rate + rates * (not f), m.origin, 2 * rates)
            for m, f in zip(matches, fires, strict=True)
        )
        fired = itertools.compress(matches, fires)
        yield tuple(weight), {site: new for m in fired for site, new in m.changes}


def _summed_over_ends(terms: Counter[Term], states: int, geometry: Geometry) -> Balance:
    """Write P(0 s) + P(1 s) as P(s), and likewise at the other end, wherever that fits."""
    for length in range(max((len(term.pattern) for term in terms), default=0), 0, -1):
        for kept in (slice(1, None), slice(None, -1)):
            families = defaultdict(list)
            for term, count in terms.items():
                if count and len(term.pattern) == length:
                    parent = Term(term.weight, geometry.standard(term.pattern[kept]))
                    families[parent, count].append(term)
            for (parent, count), members in families.items():
                # Members that differ only in the dropped site, and show each of its states.
                if len(members) == states and len({sites_of(m.pattern) for m in members}) == 1:
                    terms.subtract(dict.fromkeys(members, count))
                    terms[parent] += count
    return _without_zeros(terms)
