"""The closure of an a × b rectangle: Kikuchi's product over the window,

    W(s) = Π P_{a×b} Π P_{(a-1)×(b-1)} / (Π P_{(a-1)×b} Π P_{a×(b-1)}),

with the rectangle at every position in the window, and each overlap of two or of four. In
equilibrium the steady state is that of the cluster variation method.
"""

import functools
import itertools

import sympy

from klsmft.closures.plane.windows import Factor, PlaneClosure, Window, box
from klsmft.hierarchy.cluster import Shape, patterns_on, rectangle
from klsmft.hierarchy.symbols import probability
from klsmft.models.patterns import Pattern, at_origin, extent, sites_of


class KikuchiClosure(PlaneClosure):
    """The unknowns are the moments: patterns that name particles only, up to translation.

    For one conserved species there are 9 in the 2 × 2 cluster, 43 in 3 × 2 and 399 in 3 × 3.
    """

    @property
    def overlaps(self) -> tuple[Shape, ...]:
        a, b = self.cluster.rectangles[0]
        return tuple(shape for shape in (rectangle(a - 1, b), rectangle(a, b - 1)) if shape)

    @functools.cached_property
    def unknowns(self) -> tuple[Pattern, ...]:
        fillings = patterns_on(self.cluster.shapes[0], self.dynamics.states)
        moments = {at_origin(cell for cell in filling if cell[1]) for filling in fillings}
        several = (moment for moment in moments if len(moment) > 1)
        order = sorted(several, key=lambda p: (len(p), extent(sites_of(p))[::-1], p))
        return self.free_species + tuple(order)

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        """An empty site is any site, less one that holds a particle."""
        empty = next((index for index, (_, state) in enumerate(pattern) if state == 0), None)
        if empty is None:
            is_site = len(pattern) == 1
            return self.single_site[pattern[0][1]] if is_site else probability(at_origin(pattern))
        site, rest = pattern[empty][0], pattern[:empty] + pattern[empty + 1 :]
        species = range(1, self.dynamics.states)
        return self.reduce(rest) - sum(self.reduce((*rest, (site, s))) for s in species)

    def around(self, changed: Shape, needed: Shape) -> Window:
        a, b = self.cluster.rectangles[0]
        reached = [(x + k * (a - 1), y + k * (b - 1)) for x, y in changed for k in (-1, 1)]
        return self.covering((*reached, *needed))

    def covering(self, sites: Shape) -> Window:
        """The bounding box. Where that is narrower than the cluster, so are the rectangles."""
        (left, top), (along, across) = box(sites)[0], extent(sites)
        a, b = map(min, self.cluster.rectangles[0], (along, across))
        factors: list[Factor] = []
        for i, j in itertools.product(range(along - a + 1), range(across - b + 1)):
            regions = [
                (tuple((left + i + x, top + j + y) for x, y in rectangle(a - u, b - v)), power)
                for u, v, power in ((0, 0, 1), (1, 0, -1), (0, 1, -1), (1, 1, 1))
                if u <= i and v <= j
            ]
            factors.append(tuple(region for region in regions if region[0]))
        return Window(tuple(factors), normalised=a in (1, along) or b in (1, across))
