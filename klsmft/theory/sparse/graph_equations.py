"""The closed equations of a network, as the same sparse sums as those of a chain.

A move within a cluster A goes at rate × P(A). One over a bond that leaves A needs a site outside,
which lies in a neighbouring cluster B. The region product of the two gives it

    rate × P(A) × P(B | the sites that they share).

Each table so obeys a master equation of its own, and keeps its sum. Two tables need not be told to
agree on their overlap: the difference obeys a master equation too, and has the sum 0, so it decays.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.lattices.cluster import rungs
from klsmft.models.chain import fitting
from klsmft.models.rules import Rule
from klsmft.solvers.sparse import ByBlocks, Direct, elimination_ranks
from klsmft.theory.sparse.equations import IS_ONE, Sums, System, incidence
from klsmft.theory.sparse.graph_places import Place, places_of
from klsmft.theory.sparse.graph_tables import GraphTables, shown_on

_NARROW = 100
"""With no more loops than this, or sites in its cross-section, a network is always factorised."""


class GraphSystem(System):
    """A *family* is a whole table."""

    tables: GraphTables

    def __init__(self, tables: GraphTables) -> None:
        self.tables, self.size, self.first = tables, int(tables.starts[-1]), tables.starts[:-1]
        self.site = self.family = np.repeat(np.arange(len(self.first)), np.diff(tables.starts))
        self.number = np.arange(self.size)[None]
        self.totals = incidence(self.family, len(self.first))
        self.inflow, self.given = sparse.csr_array(self.totals.shape), np.ones(len(self.first))
        sites, states = tables.cells
        entry, slot = np.nonzero(tables.read_here & (states > 0))
        shape = tables.chain.length, self.size
        self.density = sparse.csr_array((np.ones(len(entry)), (sites[entry, slot], entry)), shape)
        self.occupied = self.density.sum(0)
        self._places, self.conditionals = places_of(tables)

    @functools.cached_property
    def changes(self) -> Sums:
        places, sources, targets = [], [], []
        for _, look_ups, target, _ in self._terms():
            moving = target != look_ups[:, 0]
            places.append(look_ups[moving])
            sources.append(look_ups[moving, 0])
            targets.append(target[moving])
        gain, loss = (incidence(np.hstack(rows), self.size) for rows in (targets, sources))
        return Sums(self, places, gain - loss)

    @property
    def balances(self) -> Sums:
        return self.changes

    @functools.cached_property
    def moves(self) -> Sums:
        places, rows = zip(
            *((x, row) for at, x, _, row in self._terms() if at.counted), strict=True
        )
        count = self.tables.chain.classes * len(self.tables.dynamics.rules)
        return Sums(self, places, incidence(np.hstack(rows), count))

    def solver(self, matrix: Any) -> Direct | ByBlocks:
        def direct() -> Direct:
            # With conserved particles several shocks may be free, so that tiny pivots come early.
            return Direct(matrix, self._order, refinements=2 * (matrix.shape[0] > self.size))

        return direct() if self.blocks is None else ByBlocks(matrix, self.blocks, direct)

    @functools.cached_property
    def blocks(self) -> np.ndarray | None:
        """``[unknown]``: its road, if the network is wider than a plane one of its size."""
        graph = self.tables.chain._graph
        if not self._has_many_loops:
            return None
        joined = sparse.csr_array((graph.edge_of_bond + 1, graph.bonds.T), (graph.sites,) * 2)
        place = np.argsort(sparse.csgraph.reverse_cuthill_mckee(joined))
        width = np.ptp(place[graph.bonds], axis=1).max()
        wide = width > _NARROW and width**2 > 4 * graph.sites
        return np.array(self.tables.cover.row_of)[self.family] if wide else None

    @property
    def _has_many_loops(self) -> bool:
        graph = self.tables.chain._graph
        return len(graph.bonds) - graph.sites > _NARROW

    @functools.cached_property
    def _order(self) -> np.ndarray | None:
        """The order in which to eliminate the unknowns, if SciPy's own would fill the factors."""
        if not self._has_many_loops:
            return None
        own, conditional = self.changes.places[:, [0, 2]].T
        own, conditional = own[conditional != IS_ONE], conditional[conditional != IS_ONE]
        ends = self.family[own], self.family[self.conditionals.entry[conditional - self.size]]
        joined = sparse.csr_array((np.ones(len(own)), ends), (len(self.first),) * 2)
        return np.argsort(elimination_ranks(joined)[self.family], kind="stable")

    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        states = self.tables.cells[1]
        charges = self.tables.dynamics.totals[1:, states] * (states >= 0)
        return (charges * self.tables.read_here).sum(-1), charges.sum(-1)

    def mean_of(self, values: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.asarray((values * unknowns @ self.totals.T)[:, self.family])

    def _terms(self) -> Iterator[tuple[Place, np.ndarray, np.ndarray, np.ndarray]]:
        """For each rule and place, the terms' look-ups, the entries that gain, and their rates."""
        dynamics = self.tables.dynamics
        fits, rates = fitting(dynamics, self.tables.chain), self.size + self.conditionals.count
        for place, instances in self._places.items():
            for number, rule in enumerate(dynamics.rules):
                if len(rule.sites) == len(place.slots):
                    start, position, block = instances[:, fits[instances[1], number], None]
                    source, target, other = _moves_at(place, rule, dynamics.states)
                    factor = position * len(dynamics.rules) + number + 0 * source
                    given = np.where(place.other[0], self.size + block + other, IS_ONE)
                    look_ups = np.stack([start + source, rates + factor, given], -1)
                    yield place, look_ups.reshape(-1, 3), (start + target).ravel(), factor.ravel()


def _moves_at(place: Place, rule: Rule, states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entry of A before and after each move, and that of B, which agrees with it."""
    length, given = place.other
    agree = shown_on(place.shared, place.length, states)[:, None] == shown_on(given, length, states)
    own, other = np.nonzero(agree)
    both = np.hstack([rungs(states, place.length)[own], rungs(states, length)[other]])
    matches = (both[:, list(place.slots)] == rule.before).all(1)
    both[:, list(place.slots)] = rule.after
    after = both[:, : place.length] @ states ** np.arange(place.length)[::-1]
    return own[matches], after[matches], other[matches]
