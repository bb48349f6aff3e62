"""A lattice: the sites of a cell, the bonds between them, and how far it extends."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from klsmft.lattices.patterns import Pattern, Shape, Site, sites_of

Vector = tuple[float, ...]
Bond = tuple[Site, Site]

Size = tuple[int, int]
"""``(along, across)``; across is 1 on a chain. Site (x, y) has the number ``x * across + y``."""


@dataclass(frozen=True)
class Lattice:
    """The site (n_1, ..., n_d, k) lies at Σ n_i vectors[i] + positions[k].

    Where the cell has a single site, k is left out; but a site of a chain is (x, 0). Sites that a
    translation turns into each other form a *class*, and have the same probabilities.

    >>> triangular = Lattice.from_cell([(1, 0), (0.5, 0.75**0.5)], [(0, 0)], cutoff=1.1)
    >>> triangular.neighbours((0, 0))
    [(-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0)]
    """

    vectors: tuple[Vector, ...]
    positions: tuple[Vector, ...]
    bonds: tuple[Bond, ...]
    """Each bond once, from a site of the cell at the origin to one that sorts after it."""
    size: Size | None = None
    """The number of cells of a ring, a torus or a chain with ends. None for no limit."""
    ends: bool = False
    """Whether the lattice stops after ``size`` cells along the first vector, or closes up."""
    uneven: bool = False
    """Whether each site is a class by itself, with rates and probabilities of its own."""

    @classmethod
    def from_cell(
        cls, vectors: Sequence[Vector], positions: Sequence[Vector], cutoff: float
    ) -> Self:
        """The infinite lattice whose bonds join all sites that are at most ``cutoff`` apart."""
        bare = cls(tuple(map(tuple, vectors)), tuple(map(tuple, positions)), ())
        # In units of the cell, no bond is longer than this along any vector.
        to_cells = np.linalg.pinv(np.array(vectors, float))
        spread = np.ptp(np.array(positions) @ to_cells, axis=0)
        reach = np.ceil(cutoff * np.linalg.norm(to_cells, axis=0) + spread).astype(int)
        shifts = itertools.product(*(range(-cells, cells + 1) for cells in reach))
        nearby = [moved(site, shift) for shift in shifts for site in bare.cell]
        bonds = (
            (a, b)
            for a, b in itertools.product(bare.cell, nearby)
            if a < b and np.linalg.norm(bare.position(b) - bare.position(a)) <= cutoff
        )
        return dataclasses.replace(bare, bonds=tuple(bonds))

    def finite(self, size: Size, *, ends: bool = False, uneven: bool = False) -> Self:
        """So many cells of it. With ends, no translation is a symmetry."""
        return dataclasses.replace(self, size=size, ends=ends, uneven=uneven or ends)

    # The cell, and its translations.

    @property
    def dim(self) -> int:
        """The number of directions in which the cell repeats."""
        return len(self.vectors)

    @functools.cached_property
    def cell(self) -> Shape:
        """The sites of the cell at the origin."""
        if len(self.positions) == 1 and self.dim > 1:
            return ((0,) * self.dim,)
        return tuple((*[0] * self.dim, k) for k in range(len(self.positions)))

    def position(self, site: Site) -> np.ndarray:
        """Its Cartesian coordinates."""
        (k,) = site[self.dim :] or (0,)
        return np.asarray(np.dot(site[: self.dim], self.vectors) + self.positions[k])

    def shift(self, start: Site, end: Site) -> Site | None:
        """The translation that takes one site to the other, if there is one."""
        alike = start[self.dim :] == end[self.dim :]
        return tuple(map(operator.sub, end, start)) if alike else None

    def corner(self, sites: Iterable[Site]) -> Site:
        """The first cell of the box that holds the sites."""
        return tuple(map(min, zip(*sites, strict=True)))[: self.dim]

    def at_origin(self, sites: Shape) -> Shape:
        """The sites, translated so that their box starts in the cell at the origin."""
        back = tuple(-cells for cells in self.corner(sites))
        return tuple(moved(site, back) for site in sites) if any(back) else sites

    def standard(self, pattern: Iterable[tuple[Site, int]]) -> Pattern:
        """The one pattern that stands for all with the same probability: here, or at the origin."""
        ordered = tuple(sorted(pattern))
        if self.uneven:
            return ordered
        states = (state for _, state in ordered)
        return tuple(zip(self.at_origin(sites_of(ordered)), states, strict=True))

    # The bonds, on the infinite lattice.

    def neighbours(self, site: Site) -> list[Site]:
        """The sites that are bonded to it."""
        both_ways = (way for bond in self.bonds for way in (bond, bond[::-1]))
        return sorted(moved(b, by) for a, b in both_ways if (by := self.shift(a, site)))

    def distance(self, a: Site, b: Site) -> int:
        """The number of bonds on a shortest path."""
        a, b = (moved(site, [-cells for cells in a[: self.dim]]) for site in (a, b))
        shells = (_shell(self, a, steps) for steps in itertools.count())
        return next(steps for steps, shell in enumerate(shells) if b in shell)

    def between(self, sites: Iterable[Site]) -> Shape:
        """The sites, with all that lie on a shortest path between two of them.

        On a chain that fills the gaps, and on the square lattice the bounding box.
        """
        given = sorted(sites)
        apart = np.array([[self.distance(a, b) for b in given] for a in given])
        found, last = set(given), set(given)
        while last:
            near = {site for each in last for site in self.neighbours(each)} - found
            ways = {site: [self.distance(site, a) for a in given] for site in near}
            last = {site for site, d in ways.items() if (np.add.outer(d, d) == apart).any()}
            found |= last
        return tuple(sorted(found))

    def loops(self) -> tuple[Shape, ...]:
        """The shortest rings of bonds, each once up to translation. A chain has none."""
        paths: list[Shape] = [(site,) for site in self.cell]
        for _ in range(_LONGEST_LOOP - 1):
            paths = [(*p, site) for p in paths for site in self.neighbours(p[-1]) if site not in p]
            closed = (p for p in paths if len(p) > 2 and p[0] in self.neighbours(p[-1]))
            if rings := {self.at_origin(tuple(sorted(path))) for path in closed}:
                return tuple(sorted(rings))
        return ()

    # A finite lattice.

    @property
    def uniform(self) -> bool:
        """Whether every translation is a symmetry."""
        return not self.uneven

    @property
    def classes(self) -> int:
        """The number of classes of site."""
        return self.length if self.uneven else len(self.cell)

    @property
    def shape(self) -> Size:
        """Its size."""
        assert self.size is not None
        return self.size

    @property
    def length(self) -> int:
        """Its number of sites along the field."""
        return self.shape[0]

    @property
    def bonds_along(self) -> int:
        """And the number of bonds between those."""
        return self.length - self.ends

    def site(self, site: Site) -> Site | None:
        """The site that these coordinates stand for, round a ring. None beyond an end."""
        if self.size is None:
            return site
        if self.ends and not 0 <= site[0] < self.length:
            return None
        return tuple(map(operator.mod, site, self.size))

    def factor(self, number: int, origin: Site, count: int) -> int:
        """The number of one of ``count`` factors at a site, if each site has its own."""
        return number + count * origin[0] * self.uneven


_LONGEST_LOOP = 10


def moved(site: Site, shift: Sequence[int]) -> Site:
    """The site, so many cells further along each vector."""
    return (*map(operator.add, site, shift), *site[len(shift) :])


def translated(pattern: Pattern, shift: Sequence[int]) -> Pattern:
    """The same for a pattern."""
    return tuple((moved(site, shift), state) for site, state in pattern)


@functools.lru_cache(maxsize=4096)
def _shell(lattice: Lattice, centre: Site, steps: int) -> frozenset[Site]:
    """The sites at just that distance."""
    if steps <= 0:
        return frozenset([centre] * (steps == 0))
    inner, last = (_shell(lattice, centre, steps - back) for back in (2, 1))
    return frozenset(near for site in last for near in lattice.neighbours(site)) - last - inner


CHAIN = Lattice(((1.0,),), ((0.0,),), (((0, 0), (1, 0)),))
SQUARE = Lattice(((1.0, 0.0), (0.0, 1.0)), ((0.0, 0.0),), (((0, 0), (1, 0)), ((0, 0), (0, 1))))

ENDLESS = dataclasses.replace(CHAIN, uneven=True)
"""A chain without ends, on which each site has rates and probabilities of its own."""


def chain_of_sites(length: int, ends: bool = False) -> Lattice:
    """An open chain or a ring, with a class for each site."""
    return CHAIN.finite((length, 1), ends=ends, uneven=True)
