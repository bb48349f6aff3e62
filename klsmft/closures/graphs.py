"""The closure of a network, in symbols: P(A and B) = P(A) P(B) / P(the sites that they share).

An unknown is the probability that some sites of a cluster all hold particles. A pattern with an
empty site follows from those, as P(0 s) = P(s) - Σ P(particle s).
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import sympy

from klsmft.errors import InputError
from klsmft.hierarchy.graphs import GraphEquations, symbol_of
from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.symbols import PatternProbability
from klsmft.lattices.cluster import Word
from klsmft.lattices.graph_clusters import Sites
from klsmft.lattices.patterns import Pattern

States = dict[int, int]


class ClosedGraphEquations(GraphEquations):
    """One equation for each unknown: a mapping from ``(pattern, sites)`` to `sympy.Eq`."""

    _kind = "Closed"

    def __init__(self, exact: GraphEquations) -> None:
        super().__init__(exact.model, exact._cluster, exact._chain)
        if self._cover.meet_round_a_loop():
            raise InputError(
                f"at n = {self.cluster} some clusters meet on both sides of a short loop, where "
                "solve keeps probabilities apart that would share a symbol here: write the "
                "equations of a smaller n"
            )

    @functools.cached_property
    def unknowns(self) -> tuple[sympy.Symbol, ...]:
        """The independent probabilities, in the order of the equations."""
        return tuple(symbol_of(_states(sites, text)) for text, sites in self)

    def python(self) -> str:
        """Raise `InputError`, as the equations of a network have no Python form."""
        raise InputError("the equations of a network have no Python form: use solve, or lambdify")

    def _with_equations(self, cluster: Sites) -> Iterator[tuple[Word, Sites]]:
        for count in range(1, len(cluster) + 1):
            particles = itertools.product(range(1, self._dynamics.states), repeat=count)
            yield from itertools.product(particles, itertools.combinations(cluster, count))

    def _term_probability(
        self, pattern: Pattern, sites: Sites, position: int, shown: bool
    ) -> sympy.Expr:
        written, cover = symbol_of if shown else self._reduced, self._cover
        given = {site: state for (site, _), state in pattern}
        cluster = cover.clusters[cover.holders(sites)[0]]
        if not (outside := given.keys() - cluster):
            return written(given)
        (far,) = outside
        shared = cover.link(cluster, int(self._graph.bonds[position].sum()) - far, far).shared
        far_state, free, parts = {far: given.pop(far)}, [x for x in shared if x not in given], []
        for states in itertools.product(range(self._dynamics.states), repeat=len(free)):
            own = given | _states(free, states)
            both = {site: own[site] for site in shared}
            parts.append(written(own) * written(both | far_state) / written(both))
        return sympy.Add(*parts)

    def _reduced(self, states: States) -> sympy.Expr:
        """The probability of ``{site: state}`` within a cluster, in the unknowns."""
        if (empty := next((x for x in states if not states[x]), None)) is None:
            return symbol_of(states)
        rest = {site: state for site, state in states.items() if site != empty}
        filled = (self._reduced(rest | {empty: s}) for s in range(1, self._dynamics.states))
        return self._reduced(rest) - sum(filled)

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        used = {symbol for line in lines for symbol in line.right.atoms(PatternProbability)}
        found = (_states(list(map(int, each.subscript.split(","))), each.text) for each in used)
        ordered = sorted(found, key=lambda states: (len(states), list(states.items())))
        return [
            Line(symbol_of(each), self._reduced(each)) for each in ordered if 0 in each.values()
        ]


def _states(sites: Sequence[int], states: Sequence[int] | str) -> States:
    return dict(zip(sites, map(int, states), strict=True))
