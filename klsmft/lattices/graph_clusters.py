"""The clusters of a network, and how they overlap.

    n = 1   each site
    n = 2   each pair of neighbours
    n ≥ 3   each n sites in a row, between two junctions; and each junction with all its neighbours

No cluster holds a loop. So in a short loop the rows are shorter, and a junction that lies on a
triangle, or has more than `MOST_NEIGHBOURS`, keeps its pairs.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from klsmft.lattices.graph import Graph

MOST_NEIGHBOURS = 6

Sites = tuple[int, ...]


class Link(NamedTuple):
    """From a cluster A to a site just outside it, which lies in the cluster B. The closure is

    P(A and B) = P(A) P(B) / P(the sites that they share).
    """

    other: int
    """The number of B."""
    shared: Sites
    """The shared sites that are joined to the bond. Any shared round a loop count as distinct."""


class GraphClusters:
    def __init__(self, graph: Graph, n: int) -> None:
        ends = graph.bonds.tolist()
        self._neighbours = [
            dict.fromkeys(ends[bond][1 - end] for bond, end in own) for own in graph.bonds_at
        ]
        rows = list(self._by_row(n))
        self.clusters = [cluster for row in rows for cluster in row]
        self.row_of = [number for number, row in enumerate(rows) for _ in row]
        """For each cluster, the number of the stretch between two junctions that it lies on."""
        self.lengths = np.array(list(map(len, self.clusters)))
        self.members = np.full((len(self.clusters), self.lengths.max()), -1)
        """``[cluster, slot]``: its sites, padded with -1."""
        filled = np.arange(self.lengths.max()) < self.lengths[:, None]
        self.members[filled] = list(itertools.chain.from_iterable(self.clusters))
        self.holding: list[list[int]] = [[] for _ in range(graph.sites)]
        """For each site the clusters that hold it, the smallest first."""
        for number in np.argsort(self.lengths, kind="stable").tolist():
            for site in self.clusters[number]:
                self.holding[site].append(number)

    def holders(self, sites: Sites) -> list[int]:
        """The clusters that hold all of these."""
        candidates = min((self.holding[site] for site in sites), key=len)
        return [k for k in candidates if all(site in self.clusters[k] for site in sites)]

    def slots(self, clusters: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The position of each site in its cluster, or -1 if it lies outside."""
        there = self.members[clusters] == sites[:, None]
        return np.where(there.any(1), there.argmax(1), -1)

    def links(
        self, clusters: np.ndarray, slots: np.ndarray, outside: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `Link` of each bond from a slot of A to a site outside, as two arrays.

        The first is the number of B. The second is ``[link, slot of A]``: the slot of the same site
        in B, or -1 if it is not shared.
        """
        partners = np.full((len(clusters), self.members.shape[1]), -1)
        if self.members.shape[1] == 1:
            return np.argsort(self.members[:, 0])[outside], partners
        inside = self.members[clusters, slots]
        other = self._pair_of(inside, outside)
        partners[np.arange(len(slots)), slots] = self.slots(other, inside)
        for k in np.flatnonzero(other < 0).tolist():
            cluster = self.clusters[clusters[k]]
            other[k], shared = self.link(cluster, int(inside[k]), int(outside[k]))
            places = [self.clusters[other[k]].index(x) if x in shared else -1 for x in cluster]
            partners[k, : len(cluster)] = places
        return other, partners

    def _pair_of(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The cluster that consists of just these two sites, or -1 if there is none."""
        from scipy import sparse  # SciPy is slow to import

        (pairs,), sites = np.nonzero(self.lengths == 2), len(self.holding)
        numbers = sparse.csr_array((pairs + 1, self.members[pairs, :2].T), (sites, sites))
        return (numbers + numbers.T)[first, second] - 1 if len(first) else first

    def link(self, cluster: Sites, inside: int, outside: int) -> Link:
        """For a bond that leaves the cluster, the B that holds it and shares the most sites."""
        found = [Link(self.holding[outside][0], ())]
        if len(cluster) == 1:
            return found[0]
        for other in self.holders((inside, outside)):
            shared, left = [inside], set(cluster).intersection(self.clusters[other]) - {inside}
            for site in shared:
                shared += (joined := [x for x in left if x in self._neighbours[site]])
                left.difference_update(joined)
            found.append(Link(other, tuple(site for site in cluster if site in shared)))
        return max(found, key=lambda link: len(link.shared))

    def meet_round_a_loop(self) -> bool:
        """Whether the sites that any two clusters share are not all joined to each other."""
        for cluster in (cluster for cluster in self.clusters if len(cluster) > 2):
            for other in {k for site in cluster for k in self.holding[site]}:
                shared = set(cluster).intersection(self.clusters[other])
                if (
                    sum(len(shared & self._neighbours[x].keys()) for x in shared)
                    < 2 * len(shared) - 2
                ):
                    return True
        return False

    def _by_row(self, n: int) -> Iterator[Sequence[Sites]]:
        near = self._neighbours
        yield from ([(x,)] for x, own in enumerate(near) if not own or (n == 1 and len(own) != 2))
        if n == 1:
            yield from ([(x,) for x in row[1:] if len(near[x]) == 2] for row in self._rows())
            return
        stars = {
            site: (site, *own)
            for site, own in enumerate(near)
            if n > 2
            and 2 < len(own) <= MOST_NEIGHBOURS
            and not any(a in near[b] for a in own for b in own)
        }
        yield from ([star] for star in stars.values())
        for row in self._rows():
            if len(row) == 2 and (row[0] in stars or row[1] in stars):
                continue
            ring = row[0] == row[-1]
            sites = min(n, len(row) - (2 if ring else len(row) > 2 and row[0] in near[row[-1]]))
            if ring and len(near[row[0]]) == 2:  # without a junction
                row += row[1 : sites - 1]
            yield [tuple(row[k : k + sites]) for k in range(len(row) - sites + 1)]

    def _rows(self) -> Iterator[list[int]]:
        """The sites from one junction or end to the next, or once round a ring."""
        near, walked = self._neighbours, set[tuple[int, int]]()
        for first in sorted(range(len(near)), key=lambda site: len(near[site]) == 2):
            for second in (site for site in near[first] if (first, site) not in walked):
                row = [first, second]
                while len(near[row[-1]]) == 2 and row[-1] != first:
                    row.append(sum(near[row[-1]]) - row[-2])
                walked.update(zip(row, row[1:]), zip(row[1:], row))  # noqa: B905, RUF007
                yield row


graph_clusters = functools.lru_cache(maxsize=8)(GraphClusters)
