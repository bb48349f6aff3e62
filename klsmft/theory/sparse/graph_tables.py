"""A table for each cluster of a network, and what can be read off them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.lattices.cluster import rungs
from klsmft.lattices.graph_clusters import GraphClusters, Sites, graph_clusters
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.positions import laid_pattern
from klsmft.models.values import array_module
from klsmft.theory.sparse.tables import Layout, summed_over


@dataclass(frozen=True)
class GraphTables(Layout):
    """The tables differ in length, so they follow each other in one row: ``[..., 1, entry]``."""

    @functools.cached_property
    def cover(self) -> GraphClusters:
        assert self.chain.graph
        return graph_clusters(self.chain.graph, self.n)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """``[cluster + 1]``: where each table begins."""
        return np.append(0, np.cumsum(self.dynamics.states**self.cover.lengths))

    @functools.cached_property
    def present(self) -> np.ndarray:
        return np.ones((1, self.starts[-1]), bool)

    @property
    def is_whole_chain(self) -> bool:
        return len(self.cover.clusters) == 1

    @functools.cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """``[entry, slot]``: the sites of its cluster, and their states; padded with -1."""
        members, lengths = self.cover.members, self.cover.lengths
        sites, states = np.full((2, self.starts[-1], members.shape[1]), -1, np.int32)
        for size in np.unique(lengths).tolist():
            alike = np.flatnonzero(lengths == size)
            entries = self.starts[alike][:, None] + np.arange(self.dynamics.states**size)
            sites[entries, :size] = members[alike, None, :size]
            states[entries, :size] = rungs(self.dynamics.states, size)
        return sites, states

    @functools.cached_property
    def read_here(self) -> np.ndarray:
        """``[entry, slot]``: whether that site's own probabilities are read from this table."""
        owners = np.array([*(own[0] for own in self.cover.holding), -1])
        table = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return np.asarray(owners[self.cells[0]] == table[:, None])

    def smaller(self) -> "GraphTables | None":
        return GraphTables(self.dynamics, min(self.n - 1, 2), self.chain) if self.n > 1 else None

    def site_states(self, tables: Any) -> Any:
        return self._summed(tables, self._of_sites)

    def state_weights(self, weights: Any, xp: Any) -> Any:
        return xp.where(self.read_here, weights[(..., *self.cells)], 0).sum(-1)[..., None, :]

    def chance(self, tables: Any, pattern: Pattern, positions: np.ndarray, xp: Any) -> Any:
        found = [laid_pattern(self.chain, position, pattern) for position in positions.tolist()]
        sites = np.array([[site for (site, _), _ in each] for each in found], int)
        states = np.array([state for _, state in pattern], int)
        if self.n == 1 or len(pattern) < 2:
            return self.site_states(tables)[
                ..., sites.reshape(len(found), len(states)), states
            ].prod(-1)
        pairs = self._summed(tables, self._entries(list(map(tuple, sites.tolist())), 2))
        return pairs[..., states @ [self.dynamics.states, 1]]

    def strewn(self, filling: Any, xp: Any = np) -> Any:
        sites, states = self.cells
        each = filling[..., sites % filling.shape[-2], states]
        return xp.where(sites >= 0, each, 1).prod(-1)[..., None, :]

    def extended(self, smaller: Any, tables: Any, xp: Any = np) -> Any:
        """Independent sites with the same densities. That loses nothing only from n = 1."""
        return self.strewn(smaller.site_states(tables), xp)

    def within(self, larger: Any, tables: Any) -> Any:
        """The tables of single sites or pairs, summed from those of a larger cluster."""
        if self.n == larger.n:
            return tables
        order, parts = [], []
        for size in (1, 2):
            if alike := [k for k, each in enumerate(self.cover.clusters) if len(each) == size]:
                places = larger._entries([self.cover.clusters[k] for k in alike], size)
                order.append((self.starts[alike][:, None] + np.arange(places.shape[1])).ravel())
                parts.append(larger._summed(tables, places).reshape(*tables.shape[:-1], -1))
        return array_module(tables).concatenate(parts, -1)[..., np.argsort(np.hstack(order))]

    def of_configurations(self, chances: np.ndarray) -> np.ndarray:
        return chances[..., None, :]

    @property
    def configurations(self) -> np.ndarray:
        return self.cells[1]

    def number_variance(self, tables: np.ndarray, charge: np.ndarray) -> np.ndarray:
        """The variance of the total charge, as if the sites were independent."""
        states = self.site_states(tables)
        return np.asarray(np.maximum(states @ charge**2 - (states @ charge) ** 2, 0).sum(-1))

    def certain(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(self.strewn(np.eye(self.dynamics.states)[states]))

    @functools.cached_property
    def _of_sites(self) -> np.ndarray:
        return self._entries([(site,) for site in range(self.chain.length)], 1)

    def _entries(self, parts: list[Sites], size: int) -> np.ndarray:
        """``[part, its state, ...]``: the entries that sum to its probability, padded."""
        states, clusters = self.dynamics.states, self.cover.clusters
        alike: dict[tuple[int, Sites], list[tuple[int, int]]] = {}
        for number, part in enumerate(parts):
            holder = self.cover.holders(part)[0]
            slots = tuple(map(clusters[holder].index, part))
            alike.setdefault((len(clusters[holder]), slots), []).append((number, holder))
        most = max((length for length, _ in alike), default=size)
        found = np.full((len(parts), states**size, states ** (most - size)), self.starts[-1])
        for (length, slots), members in alike.items():
            own = np.argsort(shown_on(slots, length, states), kind="stable").reshape(
                states**size, -1
            )
            numbers, holders = np.transpose(members)
            found[numbers, :, : own.shape[1]] = self.starts[holders][:, None, None] + own
        return found

    @staticmethod
    def _summed(tables: Any, places: np.ndarray) -> Any:
        return summed_over(tables[..., 0, :], places, array_module(tables))


def shown_on(slots: Sites, length: int, states: int) -> np.ndarray:
    """``[entry]`` of a table of so many sites: the number of the state that those slots are in."""
    return np.asarray(rungs(states, length)[:, list(slots)] @ states ** np.arange(len(slots))[::-1])
