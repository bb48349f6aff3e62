"""Clusters: the sets of sites that a theory treats exactly, and the order of their states."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.lattices.lattice import CHAIN, Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, Site

ClusterSpec = int | tuple[int, int] | Literal["loops"]
"""n sites on a chain. Elsewhere 1, 2 (every kind of bond) or "loops" (the shortest rings); in 2D
also a rectangle ``(along, across)``, of which 4 is the square."""

Word = tuple[int, ...]
"""The states of adjacent sites of a chain."""

_LONGEST_SIDE = 1000


@dataclass(frozen=True)
class Cluster:
    """One or several *shapes*, each of which stands for all its translations."""

    lattice: Lattice
    spec: ClusterSpec
    """The cluster as a user names it."""

    @functools.cached_property
    def shapes(self) -> tuple[Shape, ...]:
        if isinstance(self.spec, tuple):
            return (rectangle(*self.spec),)
        if self.spec == "loops":
            return self.lattice.loops()
        if self.spec == 1:
            return tuple((site,) for site in self.lattice.cell)
        if self.spec == 2:
            return tuple(map(self.lattice.at_origin, self.lattice.bonds))
        return (rectangle(self.spec),)

    @property
    def sites(self) -> int:
        """The number of sites in one shape."""
        return len(self.shapes[0]) if self.spec == "loops" else int(np.prod(self.spec))

    def patterns(self, states: int, width: int = 1) -> list[Pattern]:
        """Every state of each shape in turn: the order of the cluster's *table*."""
        listed = words(self.sites, states, width)
        return [tuple(zip(shape, word, strict=True)) for shape in self.shapes for word in listed]

    def holding(self, sites: Iterable[Site]) -> list[Shape]:
        """Every translation of a shape that holds one of the sites."""
        places = itertools.product(self.shapes, sites)
        shifts = {(s, self.lattice.shift(own, site)) for s, site in places for own in s}
        return sorted(tuple(moved(x, by) for x in shape) for shape, by in shifts if by)

    def find(self, sites: Shape) -> tuple[Shape, Shape] | None:
        """The first shape into which the sites can be translated, and their places in it."""
        for shape in self.shapes:
            shifts = filter(None, (self.lattice.shift(sites[0], own) for own in shape))
            for placed in (tuple(moved(site, by) for site in sites) for by in shifts):
                if set(placed) <= set(shape):
                    return shape, placed
        return None

    @functools.cached_property
    def overlaps(self) -> tuple[Shape, ...]:
        """The largest parts that two clusters share, on which their tables must agree."""
        shared = (
            largest({*other} & {*shape} for other in self.holding(shape) if other != shape)
            for shape in self.shapes
        )
        return tuple(sorted({self.lattice.at_origin(part) for each in shared for part in each}))

    def smaller(self, width: int = 1) -> "Cluster | None":
        """One of about half the size, for particles of that width, if there is any."""
        if self.sites <= width:
            return None
        if self.lattice == CHAIN:
            return Cluster(CHAIN, width * -(-self.sites // (2 * width)))
        if isinstance(self.spec, tuple) and min(self.spec) > 1 and self.sites > 4:
            return Cluster(self.lattice, (2, 2))
        return Cluster(self.lattice, 1 if self.sites == 2 else 2)

    def __str__(self) -> str:
        return "{}x{}".format(*self.spec) if isinstance(self.spec, tuple) else str(self.spec)


def parse_cluster(spec: ClusterSpec, lattice: Lattice) -> Cluster:
    """Read a user's ``n``.

    >>> from klsmft.lattices.lattice import SQUARE
    >>> parse_cluster(4, SQUARE).spec
    (2, 2)
    """
    if lattice == CHAIN:
        sides = (whole_number("the cluster size n", spec, 1), 1)
    elif isinstance(spec, tuple | list) and len(spec) == 2:
        along, across = (whole_number("each side of a cluster", side, 1) for side in spec)
        sides = along, across
    elif isinstance(spec, str) and spec == "loops":
        return Cluster(lattice, (2, 2) if lattice.loops() == (rectangle(2, 2),) else "loops")
    elif (size := whole_number("the cluster size n", spec, 1)) in (1, 2, 4):
        return Cluster(lattice, (2, 2) if size == 4 else size)
    else:
        raise InputError(f"a 2D cluster is 1, 2, 4 or a rectangle such as (3, 2), got {spec!r}")
    if max(sides) > _LONGEST_SIDE:
        raise TooLargeError(f"a cluster of {spec} sites has more than 1e300 states")
    return Cluster(lattice, sides[0] if lattice == CHAIN or sides == (1, 1) else sides)


def largest(sets: Iterable[Iterable[Site]]) -> list[Shape]:
    """Those of the sets that are not empty, and lie in no other."""
    distinct = set(map(frozenset, sets)) - {frozenset()}
    return sorted(tuple(sorted(s)) for s in distinct if not any(s < other for other in distinct))


def rectangle(along: int, across: int = 1) -> Shape:
    """The sites of a rectangle, sorted."""
    return tuple(itertools.product(range(along), range(across)))


def span(start: int, stop: int) -> Shape:
    """The sites of a chain from ``start`` up to, but without, ``stop``."""
    return tuple((x, 0) for x in range(start, stop))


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
