"""The paper's two closures in the plane: independent sites, and pairs.

In the pair closure each site around a move hangs on its neighbour nearer to the move:

    W(s) = Π_sites P(s_i) Π_bonds P(s_i s_j) / (P(s_i) P(s_j)),

with different pair probabilities along the field and across it. For a hop to the next site the
bonds are the hop's own and the six that touch it. They form a tree, so Z = 1; in equilibrium this
is the Bethe approximation. Correlation around a square of the lattice is neglected.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator

import sympy

from klsmft.closures.markov import MarkovClosure
from klsmft.closures.plane.windows import Factor, PlaneClosure, Window, box
from klsmft.hierarchy.cluster import Shape, parse_cluster
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.models.patterns import Pattern, Site

_STEPS = ((1, 0), (0, 1), (-1, 0), (0, -1))


class SiteClosure(PlaneClosure):
    """All sites are independent: the mean-field theory."""

    overlaps: tuple[Shape, ...] = ()

    @property
    def unknowns(self) -> tuple[Pattern, ...]:
        return self.free_species

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        return self.single_site[pattern[0][1]]

    def around(self, changed: Shape, needed: Shape) -> Window:
        return self.covering(needed)

    def covering(self, sites: Shape) -> Window:
        return _bethe(sites, ())

    def narrowed(self, window: Window, sites: Iterable[Site]) -> Window:
        return _bethe(sites, ())


class PairClosure(PlaneClosure):
    """The unknowns are those of a chain of pairs, in each direction: P(10) and P(1/0)."""

    overlaps: tuple[Shape, ...] = (((0, 0),),)

    @functools.cached_property
    def unknowns(self) -> tuple[Pattern, ...]:
        along = self._chain.unknowns
        return along + tuple(_turned(pattern) for pattern in along if len(pattern) == 2)

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        reduced = self._chain.reduce(pattern)
        if pattern[-1][0] != (0, 1):
            return reduced
        along = reduced.atoms(PatternProbability)
        return reduced.xreplace({p: probability(_turned(p.pattern)) for p in along})

    @functools.cached_property
    def _chain(self) -> MarkovClosure:
        chain = MarkovClosure(self.dynamics, parse_cluster(2, dim=1))
        chain.densities = self.densities
        return chain

    def around(self, changed: Shape, needed: Shape) -> Window:
        """The bonds among the changed sites, and those on the shortest ways from them outwards."""
        core = box(changed)

        def distance(site: Site) -> int:
            return min(abs(site[0] - x) + abs(site[1] - y) for x, y in core)

        sites = {*core, *needed, *(near for site in changed for near in _neighbours(site))}
        for far in range(max(map(distance, sites)), 1, -1):
            outer = [site for site in sites if distance(site) == far]
            sites |= {near for site in outer for near in _neighbours(site) if distance(near) < far}
        bonds = [(i, j) for i, j in _bonds(sites) if distance(i) != distance(j) or i in core]
        return _bethe(sites, bonds)

    def covering(self, sites: Shape) -> Window:
        """Every bond of the bounding box: in a single row or column, a Markov chain."""
        return _bethe(box(sites), _bonds(box(sites)))

    def narrowed(self, window: Window, sites: Iterable[Site]) -> Window:
        return _pruned(window, frozenset(sites))


@functools.lru_cache(maxsize=1024)
def _pruned(window: Window, kept: frozenset[Site]) -> Window:
    """A site that hangs on one bond sums to 1."""
    bonds = [factor[0][0] for factor in window.factors if len(factor[0][0]) == 2]
    if len(window.factors) == 1 and kept == set(window.sites):
        return window
    while True:
        ends = Counter(site for bond in bonds for site in bond)
        leaves = {site for site, count in ends.items() if count == 1} - kept
        if not leaves:
            return _bethe(kept | ends.keys(), bonds)
        bonds = [bond for bond in bonds if leaves.isdisjoint(bond)]


def _bethe(sites: Iterable[Site], bonds: Iterable[Shape]) -> Window:
    """The sites are all connected, or there are no bonds."""
    factors: list[Factor] = []
    seen: set[Site] = set()
    for bond in bonds:
        factors.append(((bond, 1), *(((site,), -1) for site in bond if site in seen)))
        seen.update(bond)
    is_tree = len(factors) <= max(len(seen) - 1, 0)
    factors += [(((site,), 1),) for site in sorted(set(sites) - seen)]
    return Window(tuple(factors), normalised=is_tree)


def _neighbours(site: Site) -> Iterator[Site]:
    return ((site[0] + dx, site[1] + dy) for dx, dy in _STEPS)


def _bonds(sites: Iterable[Site]) -> list[Shape]:
    among = set(sites)
    return [(i, j) for i in sorted(among) for j in _neighbours(i) if j in among and i < j]


def _turned(pattern: Pattern) -> Pattern:
    return tuple(((y, x), state) for (x, y), state in pattern)
