"""Clusters: the sets of sites that a theory treats exactly, and the order of their states."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.models.patterns import Pattern, Site

ClusterSpec = int | tuple[int, int]
"""n sites in 1D. In 2D: 1, 2 (both kinds of pair), 4 (the square) or ``(along, across)``."""

Shape = tuple[Site, ...]
"""A set of sites, sorted."""

Word = tuple[int, ...]
"""The states of adjacent sites of a chain."""

_LONGEST_SIDE = 1000


@dataclass(frozen=True)
class Cluster:
    """One rectangle of sites, or in the 2D pair theory two: along the field and across it."""

    dim: int
    rectangles: tuple[tuple[int, int], ...]

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(rectangle(*sides) for sides in self.rectangles)

    @property
    def sites(self) -> int:
        """The number of sites in one rectangle."""
        along, across = self.rectangles[0]
        return along * across

    def patterns(self, states: int) -> list[Pattern]:
        """Every state of each shape in turn: the order of the cluster's *table*."""
        return [pattern for shape in self.shapes for pattern in patterns_on(shape, states)]

    @property
    def spec(self) -> ClusterSpec:
        """The cluster as a user names it."""
        numbered = self.dim == 1 or self.sites == 1 or len(self.rectangles) == 2
        return self.sites if numbered else self.rectangles[0]

    def __str__(self) -> str:
        return str(self.spec) if isinstance(self.spec, int) else "{}x{}".format(*self.spec)


def parse_cluster(spec: ClusterSpec, dim: int) -> Cluster:
    """Read a user's ``n``.

    >>> parse_cluster(4, dim=2).spec
    (2, 2)
    """
    rectangles: tuple[tuple[int, int], ...]
    if dim == 1:
        rectangles = ((whole_number("the cluster size n", spec, 1), 1),)
    elif isinstance(spec, tuple | list) and len(spec) == 2:
        along, across = (whole_number("each side of a cluster", side, 1) for side in spec)
        rectangles = ((along, across),)
    else:
        named = {1: ((1, 1),), 2: ((2, 1), (1, 2)), 4: ((2, 2),)}
        size = whole_number("the cluster size n", spec, 1)
        if size not in named:
            raise InputError(f"a 2D cluster is 1, 2, 4 or a rectangle such as (3, 2), got {spec!r}")
        rectangles = named[size]
    if max(rectangles[0]) > _LONGEST_SIDE:
        raise TooLargeError(f"a cluster of {spec} sites has more than 1e300 states")
    return Cluster(dim, rectangles)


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
