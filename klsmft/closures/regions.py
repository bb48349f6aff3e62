"""The closure: the weight of a set of clusters is a product over their *regions*,

    W(s) = Π P(region)^c,        c = 1 - (the sum of c over the regions that contain it),

where the regions are the clusters and all their intersections. The union of the clusters is the
*window*, and its state s has the probability W(s) / Z, with Z = Σ W.

Single sites give the mean-field theory, and n sites of a chain the Markov product. Bonds give
Bethe's approximation, Π P(site) Π P(bond) / (P(one end) P(other end)). Rectangles give Kikuchi's,

    Π P(a × b) Π P((a-1) × (b-1)) / (Π P((a-1) × b) Π P(a × (b-1))).
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy

from klsmft.lattices.cluster import Cluster, largest
from klsmft.lattices.patterns import Pattern, Shape, Site

Factor = tuple[tuple[Shape, int], ...]
"""Π P(region)^c: one cluster, over the product of its overlaps with the clusters before it."""


class Window(NamedTuple):
    """The weight W(s) of a set of clusters, as a product with one `Factor` for each."""

    factors: tuple[Factor, ...]

    @property
    def clusters(self) -> list[Shape]:
        return [factor[0][0] for factor in self.factors]

    @property
    def sites(self) -> Shape:
        return tuple(sorted(set().union(*self.clusters)))

    @property
    def normalised(self) -> bool:
        """Whether Z = 1. It is if the clusters form a tree, as each factor is then conditional."""
        return all(len(factor) <= 2 for factor in self.factors)

    def weight(self, pattern: Pattern, symbol: Callable[[Pattern], sympy.Expr]) -> sympy.Expr:
        """W(s) for a state of all its sites, given what stands for each region's probability."""
        state, powers = dict(pattern), Counter[sympy.Expr]()
        for region, power in itertools.chain(*self.factors):
            powers[symbol(tuple((site, state[site]) for site in region))] += power
        return sympy.Mul(*(base**power for base, power in powers.items()))


def counting_numbers(clusters: Iterable[Iterable[Site]]) -> dict[Shape, int]:
    """The c of each region, the largest first. Those with c = 0 are left out.

    >>> a, b, c = (0, 0), (1, 0), (2, 0)
    >>> counting_numbers([(a, b), (b, c)]) == {(a, b): 1, (b, c): 1, (b,): -1}
    True
    """
    regions: set[frozenset[Site]] = set()
    for cluster in map(frozenset, largest(clusters)):
        regions |= {cluster, *(cluster & region for region in regions)}
    counts: dict[frozenset[Site], int] = {}
    for region in sorted(filter(None, regions), key=lambda sites: (-len(sites), sorted(sites))):
        counts[region] = 1 - sum(c for other, c in counts.items() if region < other)
    return {tuple(sorted(region)): c for region, c in counts.items() if c}


def region_product(clusters: Iterable[Iterable[Site]]) -> Window:
    """The window of these clusters, built up one cluster at a time.

    Adding a cluster multiplies W by its own P, and divides it by the W of its overlaps. The next
    cluster is always the one that overlaps most with those before it. If they form a tree, each
    then overlaps with just one region.
    """
    left, seen = largest(clusters), set[Site]()
    factors: list[Factor] = []
    while left:
        left.remove(cluster := max(left, key=lambda each: len(seen.intersection(each))))
        overlaps = counting_numbers({*cluster} & {*earlier[0][0]} for earlier in factors)
        factors.append(((cluster, 1), *((region, -c) for region, c in overlaps.items())))
        seen.update(cluster)
    return Window(tuple(factors))


@functools.lru_cache(maxsize=256)
def covering(cluster: Cluster, sites: Shape) -> Window:
    """The window of a pattern: the sites `between` its own, with the clusters cut to fit."""
    inside = set(sites if cluster.sites == 1 else cluster.lattice.between(sites))
    return region_product(inside.intersection(each) for each in cluster.holding(inside))


def around(cluster: Cluster, changed: Shape, needed: Shape) -> Window:
    """The window of a move: every cluster that holds a site which it changes.

    Sites between the ``changed`` ones count as changed. The rate may have ``needed`` sites further
    away. For single sites and pairs, the bonds on the shortest paths to those are added. For larger
    clusters, the window becomes the `covering` of all the sites.
    """
    lattice, core = cluster.lattice, cluster.lattice.between(changed)
    if cluster.spec not in (1, 2):
        window = region_product(cluster.holding(core))
        whole = set(window.sites).union(needed)
        return window if len(whole) == len(window.sites) else covering(cluster, (*sorted(whole),))

    def distance(site: Site) -> int:
        return min(lattice.distance(site, each) for each in core)

    ways = set(needed)
    for steps in range(max(map(distance, needed)), 0, -1):
        outer = [site for site in ways if distance(site) == steps]
        ways.update(x for site in outer for x in lattice.neighbours(site) if distance(x) < steps)
    on_the_way = (each for each in cluster.holding(ways) if ways.issuperset(each))
    outwards = (each for each in on_the_way if len(set(map(distance, each))) == len(each))
    window = region_product([*cluster.holding(core), *outwards])
    return narrowed(window, frozenset(needed).union(*cluster.holding(changed)))


@functools.lru_cache(maxsize=1024)
def narrowed(window: Window, kept: frozenset[Site]) -> Window:
    """The window without the clusters that sum to 1 when only the ``kept`` sites are fixed.

    Such a cluster is a leaf: all its sites that are kept or shared lie in one other cluster.
    """
    for cluster in window.clusters:
        others = [set(other) for other in window.clusters if other != cluster]
        needed = kept.union(*others).intersection(cluster)
        if not needed or any(needed <= other for other in others):
            return narrowed(region_product(others), kept)
    if len(window.factors) == 1 and len(kept) == 1:
        return region_product([kept])
    return window
