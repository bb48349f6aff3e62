"""The positions of a rule on a lattice whose sites all differ: a chain, lanes, or a network.

A rule's sites are counted from its origin, and the *positions* are the places of that origin.

    on a chain      position p is site p
    on lanes        position p = x × lanes + lane is the site (x, lane)
    on a network    position p is site p for a rule of one site, and bond p for a rule of two

So on a network the two sites of a rule are not `HERE` and its neighbour, but `TAIL` and `HEAD`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.patterns import Pattern, Site

HERE, TAIL, HEAD = (0, 0), (0, 1), (1, 1)


def origin_at(lattice: Lattice, position: int) -> Site:
    """The inverse of `Lattice.class_of`."""
    return divmod(position, lattice.across)


def origins(lattice: Lattice, own: Site, site: Site) -> list[Site]:
    """The origins that put a rule's ``own`` site on that site of the lattice."""
    if lattice.graph and own != HERE:
        return [(bond, 0) for bond, end in lattice.graph.bonds_at[site[0]] if end == own[0]]
    shift = lattice.shift(own, site)
    return [origin] if shift and (origin := lattice.site(shift)) else []


def laid(lattice: Lattice, origin: Site, own: Site) -> Site | None:
    """Where a rule with that origin has its ``own`` site. None beyond an end."""
    if lattice.graph and own != HERE:
        return int(lattice.graph.bonds[origin[0], own[0]]), 0
    return lattice.site(moved(own, origin))


def laid_pattern(lattice: Lattice, position: int, pattern: Pattern) -> Pattern:
    """Where a rule's pattern lies, if the rule is at this position and fits there."""
    origin = origin_at(lattice, position)
    return tuple((site, state) for own, state in pattern if (site := laid(lattice, origin, own)))


def site_numbers(lattice: Lattice, sites: Sequence[Site], length: int) -> np.ndarray:
    """``[position, site]``: where these sites of a rule lie at each position, in an array of sites.

    A chain or its lanes are wound round that array, which has this ``length``. A bond that a
    network does not have points to the last element.
    """
    positions = np.arange(length)
    if not (graph := lattice.graph):
        return (positions[:, None] + [lattice.class_of(site) for site in sites]) % length
    ends = np.pad(graph.bonds, [(0, length - len(graph.bonds)), (0, 0)], constant_values=length - 1)
    columns = {TAIL: ends[:, 0], HEAD: ends[:, 1]}
    return np.stack([columns.get(site, positions) for site in sites], -1)  # type: ignore[arg-type]


def spread(lattice: Lattice, values: Any) -> Any:
    """The value of a `PerSite` at each position, ``[..., position]``. A single value is kept."""
    if (count := values.shape[-1]) == 1 or not lattice.has_lanes_or_roads:
        return values
    positions = np.arange(lattice.classes if lattice.graph else count * lattice.lanes)
    return values[..., np.minimum(positions // lattice.across, count - 1)]


def gathered(lattice: Lattice, values: Any, count: int) -> Any:
    """The transpose of `spread`: for each value, the sum over the positions that read it."""
    return by_lane(lattice, values[..., : count * lattice.across]).sum(-1)


def by_lane(lattice: Lattice, values: Any) -> Any:
    """``[..., x, lane]``, from ``[..., position]``."""
    return values.reshape(*values.shape[:-1], values.shape[-1] // lattice.across, lattice.across)


def as_profile(lattice: Lattice, values: Any) -> Any:
    """As a user sees ``[..., site]`` or ``[..., bond]``: on lanes, with an axis for those."""
    return by_lane(lattice, values) if lattice.lanes else values
