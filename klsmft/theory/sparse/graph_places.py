"""Where each site and each bond of a network lies in the clusters that it can change.

A bond lies either within a cluster A, or leads from A to a site of a neighbouring cluster B. All
that lie alike share one `Place`, and so have the same terms in the equations.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klsmft.lattices.graph_clusters import Sites
from klsmft.theory.sparse.equations import Conditionals, incidence
from klsmft.theory.sparse.graph_tables import GraphTables, shown_on


class Place(NamedTuple):
    """The *slot* of a site is its position in the list of its cluster's sites."""

    length: int
    """The number of sites in A."""
    counted: bool
    """Whether the move's frequency is read from this cluster."""
    slots: Sites
    """The slots of the rule's sites. Those of B are numbered after those of A."""
    shared: Sites = ()
    """The slots in A of the sites that it shares with B."""
    other: tuple[int, Sites] = (0, ())
    """The number of sites in B, and the slots of the shared sites there."""


def places_of(tables: GraphTables) -> tuple[dict[Place, np.ndarray], Conditionals]:
    """The instances ``[3, k]`` of each `Place`, and the conditionals P(B | shared sites).

    An instance is the first entry of A's table, the site or the bond, and B's first conditional.
    """
    cover, graph, places = tables.cover, tables.chain._graph, {}
    cluster, slot = np.nonzero(cover.members >= 0)
    site = cover.members[cluster, slot]
    instances = np.stack([tables.starts[cluster], site, 0 * site])
    for (length, counted, own), alike in _groups(cover.lengths[cluster], _is_first(site), slot):
        places[Place(length, bool(counted), (own,))] = instances[:, alike]

    touching = incidence(graph.bonds.ravel(), graph.sites)[site].tocoo()
    cluster, slot, (bond, end) = cluster[touching.row], slot[touching.row], divmod(touching.col, 2)
    far = graph.bonds[bond, 1 - end]
    far_slot = cover.slots(cluster, far)
    within, leaving = np.flatnonzero((far_slot >= 0) & (end == 0)), np.flatnonzero(far_slot < 0)
    counted_here, in_order = np.zeros(len(bond), bool), np.append(within, leaving)
    counted_here[in_order] = _is_first(bond[in_order])
    instances = np.stack([tables.starts[cluster], bond, 0 * bond])
    keys = np.stack([cover.lengths[cluster], counted_here, slot, far_slot, end])
    for (length, counted, own, ahead, _), alike in _groups(*keys[:, within]):
        places[Place(length, bool(counted), (own, ahead))] = instances[:, within[alike]]

    keys, instances, far = keys[:, leaving], instances[:, leaving], far[leaving]
    other, partners = cover.links(cluster[leaving], slot[leaving], far)
    keys[3] = keys[0] + cover.slots(other, far)
    instances[2], conditionals = _conditionals(tables, other, partners)
    for key, alike in _groups(*keys, cover.lengths[other], *partners.T):
        length, counted, own, ahead, backwards, other_length, *partner = key
        shared = tuple(k for k in range(length) if partner[k] >= 0)
        slots = (ahead, own) if backwards else (own, ahead)
        in_other = other_length, tuple(partner[k] for k in shared)
        places[Place(length, bool(counted), slots, shared, in_other)] = instances[:, alike]
    return places, conditionals


def _conditionals(
    tables: GraphTables, other: np.ndarray, partners: np.ndarray
) -> tuple[np.ndarray, Conditionals]:
    """A table P(B | shared sites) for each B and set of its sites; and where each link's starts."""
    slots, states = tables.cover.members.shape[1], tables.dynamics.states
    given = np.where(partners >= 0, 2 ** partners.clip(0), 0).sum(1)  # a bit for each slot of B
    distinct, which = np.unique(other * 2**slots + given, return_inverse=True)
    other, given = divmod(distinct, 2**slots)
    firsts = np.append(0, np.diff(tables.starts)[other].cumsum())
    entry, condition = np.zeros((2, firsts[-1]), int)
    for (length, bits), alike in _groups(tables.cover.lengths[other], given):
        shown = shown_on(tuple(k for k in range(length) if bits >> k & 1), length, states)
        first, entries = firsts[alike, None], np.arange(len(shown))
        entry[first + entries] = tables.starts[other[alike], None] + entries
        condition[first + entries] = first + shown
    return firsts[which], Conditionals(entry, condition, int(tables.starts[-1]))


def _is_first(values: np.ndarray) -> np.ndarray:
    """Whether each value occurs there for the first time."""
    found = np.zeros(len(values), bool)
    found[np.unique(values, return_index=True)[1]] = True
    return found


def _groups(*columns: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each distinct row of these small whole numbers, with the places at which it occurs."""
    keys = np.array(columns, np.int16)
    order = np.lexsort(keys)
    changes = np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1
    for alike in filter(len, np.split(order, changes)):
        yield keys[:, alike[0]].tolist(), alike
