"""Where rules can act: the sites of a lattice, its ends, and its symmetry."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.models.patterns import Pattern, Site, at_origin
from klsmft.models.rules import Rule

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
    """Whether each site has rates and probabilities of its own."""

    @property
    def uniform(self) -> bool:
        """Whether every translation is a symmetry. Otherwise none is taken to be."""
        return not (self.ends or self.uneven)

    @property
    def shape(self) -> Size:
        """The size of a finite lattice."""
        assert self.size is not None
        return self.size

    @property
    def length(self) -> int:
        """Its number of sites along the field."""
        return self.shape[0]

    @property
    def bonds(self) -> int:
        """And of bonds between those."""
        return self.length - self.ends

    def holds(self, rule: Rule, x: Any) -> Any:
        """Whether the rule can have its origin at x. Without ends, one for an end can too."""
        if not self.ends:
            return np.full(np.shape(x), True)
        inside = (x + rule.span[0] >= 0) & (x + rule.span[1] < self.length)
        return inside if rule.at is None else inside & (x == rule.at + self.length * (rule.at < 0))

    def site(self, x: int, y: int) -> Site | None:
        """The site at these coordinates, or None beyond an end."""
        if self.size is None:
            return x, y
        along, across = self.size
        return None if self.ends and not 0 <= x < along else (x % along, y % across)

    def factor(self, number: int, origin: Site, count: int) -> int:
        """The number of one of ``count`` factors at a site, if each site has its own."""
        return number + count * origin[0] * self.uneven

    def standard(self, pattern: Iterable[tuple[Site, int]]) -> Pattern:
        """The pattern at the origin, if its probability is the same everywhere; else in place."""
        return at_origin(pattern) if self.uniform else tuple(sorted(pattern))


INFINITE = Geometry()
ENDLESS = Geometry(uneven=True)
"""A chain without ends, on which each site has rates and probabilities of its own."""
