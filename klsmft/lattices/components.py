"""The parts into which some bonds divide a lattice, and the directions in which each runs."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from klsmft.lattices.patterns import Shape, Site


class Component(NamedTuple):
    """Sites of the cell that paths of bonds join. No particle can leave them by those bonds."""

    sites: Shape
    paths: tuple[Site, ...]
    """Translations that such paths make. Without any, it is a finite island in each cell."""


def components_of(
    cell: Shape, dim: int, bonds: Iterable[tuple[Site, Site]]
) -> tuple[Component, ...]:
    """Found by walking out from each site. Meeting a site again in another cell shows a path."""
    steps = defaultdict(list)
    for bond in bonds:
        for a, b in (bond, bond[::-1]):
            steps[a[dim:]].append((b[dim:], np.subtract(b, a)[:dim]))
    found, met = [], {}
    for first in (site[dim:] for site in cell):
        if first in met:
            continue
        met[first], members, paths = np.zeros(dim, int), [first], set()
        for here in members:
            for there, step in steps[here]:
                if there not in met:
                    met[there] = met[here] + step
                    members.append(there)
                elif (path := met[here] + step - met[there]).any():
                    paths.add(tuple(path.tolist()))
        sites = tuple(site for site in cell if site[dim:] in members)
        found.append(Component(sites, tuple(sorted(paths))))
    return tuple(found)
