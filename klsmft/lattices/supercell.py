"""A lattice described by a larger cell, in which an ordered state repeats."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, Site
from klsmft.lattices.period import (
    SMALL_CELLS,
    Period,
    as_period,
    count_cells,
    locate,
    members_of,
    one_cell,
)


@dataclass(frozen=True, init=False, repr=False)
class Supercell(Lattice):
    """The same sites and bonds as its ``primitive`` lattice, with fewer translations.

    It is a crystal, whose sites are those of each of its `members` in turn.
    """

    primitive: Lattice = dataclasses.field(kw_only=True)
    period: Period = dataclasses.field(kw_only=True)

    def __init__(self, primitive: Lattice, period: Period) -> None:
        vars(self).update(primitive.__getstate__(), primitive=primitive, period=period)
        sites = [moved(site, cell) for cell in self.members for site in primitive.cell]
        vectors = np.dot(period, primitive.vectors)
        vars(self).update(
            vectors=tuple(map(tuple, vectors.tolist())),
            positions=tuple(tuple(primitive.position(site).tolist()) for site in sites),
            kinds=primitive.kinds * len(self.members),
            occupancies=None,
            crystal=True,
        )
        bonds = {}
        for bond, kind in zip(primitive.bonds, primitive.bond_kinds, strict=True):
            for copy in self.copies(bond):
                back = [-cells for cells in copy[0][: self.dim]]
                bonds[tuple(moved(site, back) for site in copy)] = kind
        vars(self).update(bonds=tuple(sorted(bonds)))
        vars(self).update(bond_kinds=tuple(map(bonds.get, self.bonds)))

    __hash__ = Lattice.__hash__

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        return self.primitive.fingerprint, self.period

    @property
    def members(self) -> list[tuple[int, ...]]:
        """The primitive cells that it is made of."""
        return members_of(self.period)

    def own_site(self, site: Site, shift: Iterable[int] = ()) -> Site:
        """The coordinates here of a primitive lattice's site, after any shift by its cells."""
        cell = moved(site, list(shift))[: self.dim]
        member, whole = locate(self.period, cell)
        k = member * len(self.primitive.cell) + self.primitive.place(site)
        return (*whole, *[0] * (self.axes - self.dim), k)

    def primitive_site(self, site: Site) -> Site:
        """The inverse of `own_site`."""
        member, k = divmod(site[-1], len(self.primitive.cell))
        cell = np.dot(site[: self.dim], self.period) + self.members[member]
        return moved(self.primitive.cell[k], cell.tolist())

    def copies(self, shape: Shape) -> list[Shape]:
        """The translations of a primitive lattice's shape that are no longer alike."""
        return [tuple(sorted(self.own_site(x, cell) for x in shape)) for cell in self.members]

    def pattern_copies(self, pattern: Pattern) -> list[Pattern]:
        """The translations of a primitive lattice's pattern that are no longer alike."""
        each = (((self.own_site(x, cell), s) for x, s in pattern) for cell in self.members)
        return list(map(self.standard, each))

    def distance(self, a: Site, b: Site) -> int:
        return self.primitive.distance(self.primitive_site(a), self.primitive_site(b))


@functools.lru_cache(maxsize=64)
def supercell(lattice: Lattice, period: Period) -> Lattice:
    """The lattice with this larger cell; or the lattice itself, if the period is one cell."""
    return lattice if count_cells(period) == 1 else Supercell(lattice, period)


def primitive_of(lattice: Lattice) -> Lattice:
    """The lattice as the user gave it."""
    return lattice.primitive if isinstance(lattice, Supercell) else lattice


def primitive_site(lattice: Lattice, site: Site) -> Site:
    """A site in the coordinates of `primitive_of`."""
    return lattice.primitive_site(site) if isinstance(lattice, Supercell) else site


def site_in(lattice: Lattice, site: Site) -> Site:
    """The inverse of `primitive_site`."""
    return lattice.own_site(site) if isinstance(lattice, Supercell) else site


def period_of(lattice: Lattice) -> Period:
    """The vectors of the lattice's cell, in units of those of `primitive_of`."""
    return lattice.period if isinstance(lattice, Supercell) else one_cell(lattice.dim)


def holding(lattice: Lattice, waves: Iterable[np.ndarray]) -> Period:
    """The smallest period in which all these `small_waves` of the lattice repeat.

    Its vectors are the shortest ones, and are counted in the cells of the primitive lattice.

    >>> from klsmft.lattices.lattice import SQUARE
    >>> holding(SQUARE, [np.array([np.pi, np.pi])]), holding(SQUARE, [np.array([0, np.pi])])
    (((1, 1), (1, -1)), ((1, 0), (0, 2)))
    """
    dim, most = lattice.dim, math.lcm(*SMALL_CELLS)
    steps = np.array(list(itertools.product(range(most, -most - 1, -1), repeat=dim)))
    for k in waves:
        steps = steps[np.cos(steps @ k[:dim]) > 1 - 1e-9]
    steps = steps @ period_of(lattice)
    lengths = np.linalg.norm(steps @ primitive_of(lattice).vectors, axis=1).round(9)
    chosen: list[np.ndarray] = []
    for step in steps[np.lexsort((*-steps.T[::-1], lengths))]:
        if len(chosen) < dim and np.linalg.matrix_rank([*chosen, step]) > len(chosen):
            chosen.append(step)
    found = as_period(sorted(chosen, key=lambda step: abs(step).argmax()))
    return one_cell(dim) if count_cells(found) == 1 else found
