"""Where rules can act: the sites of a lattice, its ends, and its symmetry."""

from collections.abc import Iterable
from dataclasses import dataclass

from klsmft.models.patterns import Pattern, Site, at_origin

Size = tuple[int, int]
"""``(along, across)``; across is 1 on a chain. Site (x, y) has the number ``x * across + y``."""


@dataclass(frozen=True)
class Geometry:
    """An infinite lattice, a ring or torus of a given size, or a chain with two ends.

    >>> Geometry((5, 1)).site(5, 0), Geometry((5, 1), ends=True).site(5, 0)
    ((0, 0), None)
    """

    size: Size | None = None
    ends: bool = False
    """Whether the lattice stops after ``size`` sites along the field, instead of closing up."""
    uneven: bool = False
    """Whether the rates differ from site to site."""

    @property
    def uniform(self) -> bool:
        """Whether every translation is a symmetry. Otherwise none is taken to be."""
        return not (self.ends or self.uneven)

    def site(self, x: int, y: int) -> Site | None:
        """The site at these coordinates, or None beyond an end."""
        if self.size is None:
            return x, y
        along, across = self.size
        return None if self.ends and not 0 <= x < along else (x % along, y % across)

    def standard(self, pattern: Iterable[tuple[Site, int]]) -> Pattern:
        """The pattern at the origin, if its probability is the same everywhere; else in place."""
        return at_origin(pattern) if self.uniform else tuple(sorted(pattern))


INFINITE = Geometry()
