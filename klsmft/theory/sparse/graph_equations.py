"""The closed equations of a network, as the same sparse sums as those of a chain.

A move within a cluster A goes at rate × P(A). One over a bond that leaves A needs a site outside,
which lies in a neighbouring cluster B. The region product of the two gives it

    rate × P(A) × P(B | the sites that they share).

Each table so obeys a master equation of its own, and keeps its sum. Two tables need not be told to
agree on their overlap: the difference obeys a master equation too, and has the sum 0, so it decays.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from klsmft.lattices.cluster import rungs
from klsmft.lattices.graph_clusters import Sites
from klsmft.models.chain import fitting
from klsmft.models.rules import Rule
from klsmft.theory.sparse.equations import IS_ONE, Conditionals, Sums, System, incidence
from klsmft.theory.sparse.graph_tables import GraphTables, shown_on

_NARROW = 100
"""A network whose cross-section has no more sites than this is always factorised."""


class _Place(NamedTuple):
    """Where a site or a bond lies in a cluster. All that lie alike have the same terms."""

    length: int
    slots: Sites
    """Of the rule's sites. That of a site in B follows those of A."""
    counted: bool
    """Whether the move's frequency is read from this cluster."""
    shared: Sites = ()
    """The slots in A of the sites that it shares with B."""
    other: tuple[int, Sites] = (0, ())
    """The length of B, and their slots there."""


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
        self._places, self.conditionals = self._laid_out()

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

    @functools.cached_property
    def blocks(self) -> np.ndarray | None:
        """The roads, if the network is wider than a plane one of its size would be."""
        graph = self.tables.chain._graph
        joined = sparse.csr_array((graph.edge_of_bond + 1, graph.bonds.T), (graph.sites,) * 2)
        place = np.argsort(sparse.csgraph.reverse_cuthill_mckee(joined))
        width, loops = np.ptp(place[graph.bonds], axis=1).max(), len(graph.bonds) - graph.sites
        wide = min(width, loops) > _NARROW and width**2 > 4 * graph.sites
        return np.array(self.tables.cover.row_of)[self.family] if wide else None

    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        states = self.tables.cells[1]
        charges = self.tables.dynamics.totals[1:, states] * (states >= 0)
        return (charges * self.tables.read_here).sum(-1), charges.sum(-1)

    def mean_of(self, values: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.asarray((values * unknowns @ self.totals.T)[:, self.family])

    def _laid_out(self) -> tuple[dict[_Place, np.ndarray], Conditionals]:
        """For each `_Place` its instances ``[3, k]``: the table, the position, the conditionals."""
        cover, graph, states = (
            self.tables.cover,
            self.tables.chain._graph,
            self.tables.dynamics.states,
        )
        bonds, seen = graph.bonds.tolist(), set[tuple[int, int]]()
        found: dict[_Place, list[tuple[int, int, int]]] = defaultdict(list)
        blocks: dict[tuple[int, Sites], int] = {}
        count = 0

        def is_new(sites: int, position: int) -> bool:
            new = (sites, position) not in seen
            seen.add((sites, position))
            return new

        outwards = []
        for start, cluster in zip(self.first.tolist(), cover.clusters, strict=True):
            for slot, site in enumerate(cluster):
                found[_Place(len(cluster), (slot,), is_new(1, site))].append((start, site, 0))
                for bond, end in graph.bonds_at[site]:
                    if (far := bonds[bond][1 - end]) not in cluster:
                        outwards.append((start, cluster, slot, bond, end))
                    elif end == 0:
                        place = _Place(len(cluster), (slot, cluster.index(far)), is_new(2, bond))
                        found[place].append((start, bond, 0))
        for start, cluster, slot, bond, end in outwards:
            number, shared = cover.link(cluster, cluster[slot], far := bonds[bond][1 - end])
            other = cover.clusters[number]
            if (block := (number, given := tuple(map(other.index, shared)))) not in blocks:
                blocks[block], count = count, count + states ** len(other)
            slots = (slot, len(cluster) + other.index(far))[:: 1 - 2 * end]
            place = _Place(
                len(cluster),
                slots,
                is_new(2, bond),
                tuple(map(cluster.index, shared)),
                (len(other), given),
            )
            found[place].append((start, bond, blocks[block]))

        entry, condition = np.zeros((2, count), int)
        for (number, given), first in blocks.items():
            shown = _shown_on(given, len(cover.clusters[number]), states)
            entry[first : first + len(shown)] = self.first[number] + np.arange(len(shown))
            condition[first : first + len(shown)] = first + shown
        conditionals = Conditionals(entry, condition, self.size)
        return {place: np.transpose(each) for place, each in found.items()}, conditionals

    def _terms(self) -> Iterator[tuple[_Place, np.ndarray, np.ndarray, np.ndarray]]:
        """Those of one rule at one place: ``[term, look-up]``, the entry gained, and the rate."""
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


_shown_on = functools.lru_cache(maxsize=256)(shown_on)


def _moves_at(place: _Place, rule: Rule, states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entry of A before and after each move, and that of B, which agrees with it."""
    length, given = place.other
    agree = shown_on(place.shared, place.length, states)[:, None] == shown_on(given, length, states)
    own, other = np.nonzero(agree)
    both = np.hstack([rungs(states, place.length)[own], rungs(states, length)[other]])
    matches = (both[:, list(place.slots)] == rule.before).all(1)
    both[:, list(place.slots)] = rule.after
    after = both[:, : place.length] @ states ** np.arange(place.length)[::-1]
    return own[matches], after[matches], other[matches]
