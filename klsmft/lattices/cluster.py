"""Clusters: the sets of sites that a theory treats exactly, and the order of their states."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.lattices.lattice import CHAIN, LONGEST_LOOP, Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, Site
from klsmft.lattices.supercell import Supercell

ClusterSpec = int | tuple[int, int] | Literal["loops"]
"""n sites on a chain. Elsewhere 1, 2 (every bond) or "loops" (the shortest rings); with ``dim=2``
also a rectangle ``(along, across)``, of which 4 is the square."""

Word = tuple[int, ...]
"""The states of adjacent sites of a chain. On lanes each letter is the state of a *rung*, which
is one site of every lane: see `rungs`."""

_LONGEST_SIDE = 1000


@dataclass(frozen=True)
class Cluster:
    """One or several *shapes*, each of which stands for all its translations."""

    lattice: Lattice
    spec: ClusterSpec
    """The cluster as a user names it."""

    @functools.cached_property
    def shapes(self) -> tuple[Shape, ...]:
        """The sets of sites. A bond in no shortest ring is one, and so is a site without bonds."""
        lattice = self.lattice
        if isinstance(lattice, Supercell):
            own = Cluster(lattice.primitive, self.spec).shapes
            return tuple(lattice.at_origin(copy) for each in own for copy in lattice.copies(each))
        if self.spec not in (1, 2, "loops"):
            return (rectangle(*np.ravel(self.spec).tolist()),)
        rings = lattice.loops if self.spec == "loops" else ()
        pairs = (pair for ring in rings for pair in itertools.combinations(ring, 2))
        in_rings = set(map(lattice.at_origin, pairs))
        bonds = map(lattice.at_origin, lattice.bonds if self.spec != 1 else ())
        alone = ((site,) for site in lattice.cell if self.spec == 1 or not lattice.neighbours(site))
        return (*rings, *(bond for bond in bonds if bond not in in_rings), *alone)

    @functools.cached_property
    def sites(self) -> int:
        """The number of sites in the largest shape."""
        return len(self.shapes[0]) if self.lattice.crystal else int(np.array(self.spec).prod())

    def patterns(self, states: int, width: int = 1) -> list[Pattern]:
        """Every state of each shape in turn: the order of the cluster's *table*."""
        listed = functools.cache(lambda sites: words(sites, states, width))
        return [tuple(zip(s, word, strict=True)) for s in self.shapes for word in listed(len(s))]

    def count(self, states: int, width: int = 1) -> int:
        """The length of the table, without listing it."""
        if isinstance(lattice := self.lattice, Supercell):
            return len(lattice.members) * Cluster(lattice.primitive, self.spec).count(states, width)
        sizes = map(len, self.shapes) if self.spec in (1, 2, "loops") else [self.sites]
        return sum(count_words(sites, states, width) for sites in sizes)

    def largest_table(self, states: int) -> int:
        """The number of states that the size limits apply to: in a grid, those of one shape."""
        return self.count(states) if self.lattice.crystal else int(states**self.sites)

    def size_in_words(self, states: int) -> str:
        """The number of states, as a phrase for a message."""
        count = self.count(states) if self.lattice.crystal else f"{states}^{self.sites}"
        return f"the {self}-cluster has {count} states" + " in a cell" * self.lattice.crystal

    def starts(self, states: int) -> dict[Shape, int]:
        """Where each shape's states begin in the table."""
        return _starts(self, states)

    def holding(self, sites: Iterable[Site]) -> list[Shape]:
        """Every translation of a shape that holds one of the sites."""
        places = ((x, *each) for x in sites for each in self._by_class[self.lattice.place(x)])
        shifts = {(shape, self.lattice.shift(own, site)) for site, shape, own in places}
        return sorted(tuple(moved(x, by) for x in shape) for shape, by in shifts if by)

    def find(self, sites: Shape) -> tuple[Shape, Shape] | None:
        """The first shape into which the sites can be translated, and their places in it."""
        return next(self.places(sites), None)

    def places(self, sites: Shape) -> Iterator[tuple[Shape, Shape]]:
        """Every shape into which the sites can be translated, each with their places in it."""
        for shape, own in self._by_class[self.lattice.place(sites[0])]:
            if by := self.lattice.shift(sites[0], own):
                placed = tuple(moved(site, by) for site in sites)
                if set(placed) <= set(shape):
                    yield shape, placed

    @functools.cached_property
    def _by_class(self) -> list[list[tuple[Shape, Site]]]:
        found: list[list[tuple[Shape, Site]]] = [[] for _ in self.lattice.cell]
        for shape in self.shapes:
            for site in shape:
                found[self.lattice.place(site)].append((shape, site))
        return found

    @functools.cached_property
    def overlaps(self) -> tuple[Shape, ...]:
        """The parts that two clusters share, on which their tables must agree.

        In a grid, agreement on the largest ones implies it on the rest.
        """
        shared: Iterable[list[Shape]] = (
            [tuple(sorted({*other} & {*shape})) for other in self.holding(shape) if other != shape]
            for shape in self.shapes
        )
        shared = shared if self.lattice.crystal else map(largest, shared)
        return tuple(sorted({self.lattice.at_origin(part) for each in shared for part in each}))

    def smaller(self, width: int = 1) -> "Cluster | None":
        """A cluster of about half the size, for particles of that width, if there is one."""
        if self.sites <= width:
            return None
        if self.lattice == CHAIN:
            return Cluster(CHAIN, width * -(-self.sites // (2 * width)))
        if isinstance(self.spec, tuple) and min(self.spec) > 1 and self.sites > 4:
            return Cluster(self.lattice, (2, 2))
        return Cluster(self.lattice, 1 if self.sites == 2 else 2)

    def __str__(self) -> str:
        return "{}x{}".format(*self.spec) if isinstance(self.spec, tuple) else str(self.spec)


@functools.lru_cache(maxsize=64)
def _starts(cluster: Cluster, states: int) -> dict[Shape, int]:
    sizes = (states ** len(shape) for shape in cluster.shapes)
    return dict(zip(cluster.shapes, itertools.accumulate(sizes, initial=0), strict=False))


def parse_cluster(spec: ClusterSpec, lattice: Lattice) -> Cluster:
    """Read a user's ``n``.

    >>> from klsmft.lattices.lattice import SQUARE
    >>> parse_cluster(4, SQUARE).spec
    (2, 2)
    """
    if isinstance(lattice, Supercell):
        return Cluster(lattice, parse_cluster(spec, lattice.primitive).spec)
    if lattice.crystal:
        return _on_crystal(spec, lattice)
    if lattice.has_lanes_or_roads:
        return parse_cluster(spec, CHAIN)
    if lattice == CHAIN:
        sides = (whole_number("the cluster size n", spec, 1), 1)
    elif isinstance(spec, tuple | list) and len(spec) == 2:
        along, across = (whole_number("each side of a cluster", side, 1) for side in spec)
        sides = along, across
    elif isinstance(spec, str) and spec == "loops":
        return Cluster(lattice, (2, 2))
    elif (size := whole_number("the cluster size n", spec, 1)) in (1, 2, 4):
        return Cluster(lattice, (2, 2) if size == 4 else size)
    else:
        raise InputError(f"a 2D cluster is 1, 2, 4 or a rectangle such as (3, 2), got {spec!r}")
    if max(sides) > _LONGEST_SIDE:
        raise TooLargeError(f"a cluster of {spec} sites has more than 1e300 states")
    return Cluster(lattice, sides[0] if lattice == CHAIN or sides == (1, 1) else sides)


def _on_crystal(spec: Any, lattice: Lattice) -> Cluster:
    """Read ``n`` on a crystal. If a plane lattice's only ring is a square, 4 and (2, 2) name it."""
    spec = tuple(spec) if isinstance(spec, list) else spec
    if isinstance(spec, bool) or not isinstance(spec, numbers.Real | str | tuple):
        spec = repr(spec)
    if spec in (1, 2):
        return Cluster(lattice, int(spec))
    if spec in (4, (2, 2)) and lattice.dim == 2 and list(map(len, lattice.loops)) == [4]:
        spec = "loops"
    if spec != "loops":
        raise InputError(f"on a crystal the cluster is 1, 2 or 'loops', got {spec!r:.60}")
    if not lattice.loops:
        raise InputError(f"the lattice has no ring of up to {LONGEST_LOOP} bonds: take pairs, 2")
    return Cluster(lattice, "loops")


def largest(sets: Iterable[Iterable[Site]]) -> list[Shape]:
    """Those of the sets that are not empty, and lie in no other."""
    distinct = set(map(frozenset, sets)) - {frozenset()}
    return sorted(tuple(sorted(s)) for s in distinct if not any(s < other for other in distinct))


def rectangle(along: int, across: int = 1) -> Shape:
    """The sites of a rectangle, sorted."""
    return tuple(itertools.product(range(along), range(across)))


def span(start: int, stop: int, across: int = 1) -> Shape:
    """The sites of a chain, or of its lanes, from ``start`` up to, but without, ``stop``."""
    return tuple(itertools.product(range(start, stop), range(across)))


def patterns_on(shape: Shape, states: int) -> Iterator[Pattern]:
    """Every state of a shape, in counting order: the last site changes fastest."""
    for filling in itertools.product(range(states), repeat=len(shape)):
        yield tuple(zip(shape, filling, strict=True))


def words(
    length: int, states: int, width: int, given: Mapping[int, int] = MappingProxyType({})
) -> list[Word]:
    """The states of so many adjacent sites that keep particles ``width`` apart, in counting order.

    Some sites may be ``given``.

    >>> words(3, 2, width=2, given={0: 1})
    [(1, 0, 0), (1, 0, 1)]
    """
    found: list[Word] = [()]
    for x in range(length):
        options = [given[x]] if x in given else range(states)
        near = max(x - width + 1, 0)
        found = [(*w, s) for w in found for s in options if not (s and any(w[near:]))]
    return found


@functools.cache
def rungs(states: int, across: int) -> np.ndarray:
    """``[letter, lane]``: the states that each letter of a word stands for."""
    return np.array(list(np.ndindex((states,) * across)), int)


def pattern_of(word: Word, states: int, across: int, first: int = 0) -> Pattern:
    """The pattern of a word that starts at the site ``first``."""
    sites = span(first, first + len(word), across)
    return tuple(zip(sites, rungs(states, across)[list(word)].ravel().tolist(), strict=True))


def words_with(pattern: Pattern, sites: range, states: int, width: int, across: int) -> list[Word]:
    """The `words` on these sites that show the pattern."""
    given = {(x - sites[0]) * across + y: state for (x, y), state in pattern}
    found = words(len(sites) * across, states, width, given)
    if across == 1:
        return found
    letters = np.reshape(found, (-1, len(sites), across)) @ states ** np.arange(across)[::-1]
    return list(map(tuple, letters.tolist()))


def count_words(length: int, states: int, width: int) -> int:
    """How many `words` there are, without listing them."""
    if width == 1:
        return int(states**length)
    counts = [1] * width
    for _ in range(length):
        counts.append(counts[-1] + (states - 1) * counts[-width])
    return counts[-1]


def word_number(pattern: Pattern, states: int) -> int:
    """The place of a pattern among all those of its shape, in counting order."""
    return functools.reduce(lambda number, cell: number * states + cell[1], pattern, 0)


def numbering(
    sites: Sequence[Site], among: Sequence[Site], states: int, given: Pattern = ()
) -> np.ndarray:
    """For each state of ``among``, the place of what it shows on ``sites``, in counting order.

    Sites that are not in ``among`` have the states ``given``.

    >>> numbering([(0, 0), (1, 0)], [(1, 0), (2, 0)], 2, given=(((0, 0), 1),))
    array([2, 2, 3, 3])
    """
    worth = {site: states**power for power, site in enumerate(reversed(sites))}
    fixed = sum(worth.get(site, 0) * state for site, state in given)
    digits = (worth.get(site, 0) * np.arange(states) for site in among)
    return functools.reduce(lambda a, b: (a[:, None] + b).ravel(), digits, np.array([fixed]))


def row(*states: int) -> Pattern:
    """The pattern of adjacent sites along the field."""
    return tuple(((x, 0), state) for x, state in enumerate(states))
