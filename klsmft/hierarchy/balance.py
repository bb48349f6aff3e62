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
from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Pattern, Site, at_origin


class Term(NamedTuple):
    """The probability of ``pattern`` times a product of `factors`, given by their indices."""

    weight: tuple[int, ...]
    pattern: Pattern


Balance = Mapping[Term, int]
"""A sum of terms, each with an integer coefficient: positive for gain, negative for loss."""


class Placement(NamedTuple):
    """A rule laid down at one position."""

    rate: int
    needs: dict[Site, int]
    changes: dict[Site, int]


def factors(dynamics: Dynamics) -> tuple[sympy.Expr, ...]:
    """The distinct rates and, under parallel update, after them the chances of not firing."""
    idle = tuple(1 - rate for rate in dynamics.rates) if dynamics.update == "parallel" else ()
    return dynamics.rates + idle


def balance(dynamics: Dynamics, pattern: Pattern) -> Balance:
    """dP(pattern)/dt, or under parallel update its change in one step. Equal terms cancel."""
    shape = tuple(site for site, _ in pattern)
    if dynamics.update == "parallel":
        return _parallel_balances(dynamics, shape)[pattern]
    wanted = dict(pattern)
    terms: Counter[Term] = Counter()
    for rate, needs, changes in placements(dynamics, shape):
        for sign, local in ((+1, needs | changes), (-1, needs)):
            if all(wanted.get(site, state) == state for site, state in local.items()):
                terms[Term((rate,), at_origin((wanted | needs).items()))] += sign
    return _without_zeros(terms)


def transport(dynamics: Dynamics, species: int, direction: int) -> Balance:
    """The flux of one species along the field (``direction`` +1) or against it (-1)."""
    terms: Counter[Term] = Counter()
    for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True):
        steps = max(direction * rule.displacement[species - 1], 0)
        terms[Term((rate,), at_origin(rule.pattern))] += steps
    return _without_zeros(terms)


@functools.lru_cache(maxsize=256)
def placements(dynamics: Dynamics, shape: Shape) -> tuple[Placement, ...]:
    """Every way of laying a rule down so that it changes a site of the shape."""
    return tuple(
        Placement(rate, _moved(rule.pattern, shift), _moved(rule.changes, shift))
        for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True)
        for shift in sorted({(x - u, y - v) for x, y in shape for (u, v), _ in rule.changes})
    )


def _moved(pattern: Pattern, shift: Site) -> dict[Site, int]:
    return {(x + shift[0], y + shift[1]): state for (x, y), state in pattern}


def _without_zeros(terms: Mapping[Term, int]) -> Balance:
    """The terms that are left, in reading order: shortest patterns first."""
    order = sorted(terms, key=lambda term: (len(term.pattern), term.pattern, term.weight))
    return {term: terms[term] for term in order if terms[term]}


@functools.lru_cache(maxsize=32)
def _parallel_balances(dynamics: Dynamics, shape: Shape) -> Mapping[Pattern, Balance]:
    """All of a shape's equations at once, from every state of every site that can matter."""
    nearby = placements(dynamics, shape)
    window = tuple(sorted(set(shape).union(*(placement.needs for placement in nearby))))
    terms: dict[Pattern, Counter[Term]] = defaultdict(Counter)
    for surroundings in patterns_on(window, dynamics.states):
        old = dict(surroundings)
        matches = [p for p in nearby if p.needs.items() <= old.items()]
        for weight, changes in _outcomes(matches, len(dynamics.rates)):
            for sign, states in ((+1, old | changes), (-1, old)):
                pattern = tuple((site, states[site]) for site in shape)
                terms[pattern][Term(weight, at_origin(surroundings))] += sign
    return {
        pattern: _summed_over_ends(terms[pattern], dynamics.states)
        for pattern in patterns_on(shape, dynamics.states)
    }


def _outcomes(
    matches: list[Placement], rates: int
) -> Iterator[tuple[tuple[int, ...], dict[Site, int]]]:
    """Each choice of the matches that fire: its weight, and what it changes."""
    for fires in itertools.product((True, False), repeat=len(matches)):
        weight = sorted(m.rate + rates * (not f) for m, f in zip(matches, fires, strict=True))
        fired = itertools.compress(matches, fires)
        yield tuple(weight), {site: new for m in fired for site, new in m.changes.items()}


def _summed_over_ends(terms: Counter[Term], states: int) -> Balance:
    """Write P(0 s) + P(1 s) as P(s), and likewise at the other end, wherever that fits."""
    for length in range(max((len(term.pattern) for term in terms), default=0), 0, -1):
        for kept in (slice(1, None), slice(None, -1)):
            families = defaultdict(list)
            for term, count in terms.items():
                if count and len(term.pattern) == length:
                    families[Term(term.weight, at_origin(term.pattern[kept])), count].append(term)
            for (parent, count), members in families.items():
                # Members that differ only in the dropped site, and show each of its states.
                if len(members) == states and len(set(map(_sites, members))) == 1:
                    terms.subtract(dict.fromkeys(members, count))
                    terms[parent] += count
    return _without_zeros(terms)


def _sites(term: Term) -> Shape:
    return tuple(site for site, _ in term.pattern)
