"""A network: nodes, and edges between them, each of which may be a *road* of many sites.

The sites are numbered with the nodes first, and then the sites of each road in turn. The bonds are
numbered road by road, each from the edge's first node to its second.
"""

import functools
import hashlib
import itertools
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from klsmft.errors import InputError, TooLargeError, naming, whole_number

MAX_SITES, MAX_BONDS = 200_000, 500_000

Attributes = dict[Any, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Two are equal if they have the same sites and bonds, whatever their names and attributes."""

    nodes: tuple[Hashable, ...]
    joins: np.ndarray
    """``[edge, 2]``: the numbers of its nodes."""
    inner: np.ndarray
    """``[edge]``: the number of sites between those."""
    directed: bool
    node_attributes: tuple[Attributes, ...]
    edge_attributes: tuple[Attributes, ...]

    @functools.cached_property
    def digest(self) -> str:
        whole = np.hstack([len(self.nodes), self.directed, self.joins.ravel(), self.inner])
        return hashlib.sha256(whole.astype("<i8").tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @functools.cached_property
    def sites(self) -> int:
        return len(self.nodes) + int(self.inner.sum())

    @functools.cached_property
    def edges(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The edges, by the names of their nodes."""
        return tuple((self.nodes[a], self.nodes[b]) for a, b in self.joins.tolist())

    @functools.cached_property
    def edge_of_bond(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.inner)), self.inner + 1)

    @functools.cached_property
    def first_bonds(self) -> np.ndarray:
        """``[edge]``: the number of its first bond."""
        return np.cumsum(self.inner + 1) - self.inner - 1

    @functools.cached_property
    def bonds(self) -> np.ndarray:
        """``[bond, 2]``: its sites."""
        ahead = len(self.nodes) + np.arange(len(self.edge_of_bond)) - self.edge_of_bond
        bonds = np.stack([ahead - 1, ahead], -1)
        bonds[self.first_bonds, 0], bonds[self.first_bonds + self.inner, 1] = self.joins.T
        return bonds

    @functools.cached_property
    def bonds_at(self) -> list[list[tuple[int, int]]]:
        """For each site its bonds, each with 0 if it starts there and 1 if it ends there."""
        found: list[list[tuple[int, int]]] = [[] for _ in range(self.sites)]
        for number, site in enumerate(self.bonds.ravel().tolist()):
            found[site].append(divmod(number, 2))
        return found

    @functools.cached_property
    def open_ends(self) -> np.ndarray:
        """``[2, site]``: whether no edge enters it, and whether none leaves it."""
        return np.array([np.bincount(x, minlength=self.sites) == 0 for x in self.bonds.T[::-1]])

    @functools.cached_property
    def pieces(self) -> int:
        """The number of parts that no edge joins."""
        from scipy import sparse  # SciPy is slow to import

        joined = sparse.coo_array((self.inner + 1, self.joins.T), (len(self.nodes),) * 2)
        return int(sparse.csgraph.connected_components(joined, directed=False)[0])

    def road(self, edge: int) -> np.ndarray:
        """The sites of an edge in order, with the nodes at both ends."""
        own = self.bonds[self.first_bonds[edge] :][: self.inner[edge] + 1]
        return np.append(own[0, 0], own[:, 1])

    def edge_in_words(self, edge: int) -> str:
        return _in_words(*self.edges[edge])

    def has_attribute(self, name: str) -> bool:
        return any(name in each for each in (*self.edge_attributes, *self.node_attributes))

    def on_bonds(self, name: str) -> np.ndarray:
        """``[bond]``: that attribute of its edge."""
        return np.array([self._value(name, k) for k in range(len(self.inner))])[self.edge_of_bond]

    def on_sites(self, name: str, needed: np.ndarray) -> np.ndarray:
        """``[site]``: that attribute of the node, or within a road of its edge.

        Sites that are not ``needed[site]`` repeat the first value.
        """
        nodes, edge_of = len(self.nodes), np.repeat(np.arange(len(self.inner)), self.inner)
        values = [
            self._value(name, k, True) if k < nodes else self._value(name, edge_of[k - nodes])
            for k in np.flatnonzero(needed).tolist()
        ]
        found = np.full(self.sites, values[0])
        found[needed] = values
        return found

    def _value(self, name: str, k: int, of_node: bool = False) -> float:
        value = (self.node_attributes if of_node else self.edge_attributes)[k].get(name)
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, numbers.Real) and abs(cast(float, value)) < 10**308:
            return float(value)
        who = f"node {self.nodes[k]!r:.40}" if of_node else self.edge_in_words(k)
        if value is None:
            raise InputError(
                f"{who} has no attribute {name}: give it one, or give {name} as a parameter"
            )
        raise InputError(
            f"the attribute {name} of {who} must be a finite number, got {value!r:.40}"
        )


def read_graph(given: Any, directed: Any, sites: Any, nodes: Any) -> Graph:
    """See `Lattice.from_graph`."""
    if not isinstance(directed, bool | np.bool_ | None):
        raise InputError(f"directed must be true or false, got {directed!r:.40}")
    several = False
    if hasattr(given, "is_directed") and hasattr(given, "is_multigraph"):
        if directed and not given.is_directed():
            raise InputError("the graph's edges have no direction: use graph.to_directed()")
        directed = given.is_directed() if directed is None else directed
        nodes = given.nodes(data=True) if nodes is None else nodes
        several, given = given.is_multigraph(), given.edges(data=True)
    edges = list(map(_edge, _listed("edges", given, MAX_BONDS)))
    if not edges:
        raise InputError("the graph has no edge")
    named = _nodes(nodes, [node for edge in edges for node in edge[:2]])
    inner = [_road_sites(sites, *edge) for edge in edges]
    for what, count, most in (
        ("sites", len(named) + sum(inner), MAX_SITES),
        ("bonds", len(edges) + sum(inner), MAX_BONDS),
    ):
        if count > most:
            raise TooLargeError(f"the network has {count:,} {what}, and the limit is {most:,}")
    number, seen = {node: k for k, node in enumerate(named)}, set[object]()
    for (a, b, _), between in zip(edges, inner, strict=True):
        if a == b and between < 2:
            raise InputError(
                f"{_in_words(a, b)} leads from a node to itself: leave it out, or make it a road "
                "of at least 2 sites"
            )
        if not between and not several:
            if (key := frozenset((a, b)) if directed in (False,) else (a, b)) in seen:
                raise InputError(
                    f"{_in_words(a, b)} is listed twice: give one edge with the summed rate, or "
                    "a NetworkX multigraph"
                )
            seen.add(key)
    joins = np.array([(number[a], number[b]) for a, b, _ in edges])
    attributes = tuple(named.values()), tuple(own for *_, own in edges)
    return Graph(
        tuple(named), joins, np.array(inner), directed is None or bool(directed), *attributes
    )


def _listed(what: str, given: Any, most: int) -> list[Any]:
    mapping = isinstance(given, Mapping) and not hasattr(
        given, "data"
    )  # NetworkX's views have that
    if mapping or isinstance(given, str | bytes) or not np.iterable(given):
        raise InputError(f"expected a NetworkX graph, or a list of its {what}; got {given!r:.60}")
    if len(found := list(itertools.islice(given, most + 1))) > most:
        raise TooLargeError(f"the network has more than {most:,} {what}, which is the limit")
    return found


def _edge(item: Any) -> tuple[Hashable, Hashable, Attributes]:
    parts: list[Any] = (
        list(item) if isinstance(item, list | tuple | np.ndarray) and np.iterable(item) else []
    )
    if len(parts) not in (2, 3):
        raise InputError(
            f"an edge is (from, to) or (from, to, {{attribute: value}}), got {item!r:.60}"
        )
    a, b, own = parts[0], parts[1], parts[2] if parts[2:] else {}
    return _name(a), _name(b), dict(own) if isinstance(own, Mapping) else {"weight": own}


def _name(node: Any) -> Hashable:
    """A node's name. A file or an array may have turned a tuple into a list, or 1 into 1.0."""
    if type(node) in (int, str):
        return node
    if isinstance(node, list | tuple):
        return tuple(map(_name, node))
    node = node.item() if isinstance(node, np.generic) else node
    if not isinstance(node, Hashable) or node is None or node != node:
        raise InputError(f"{node!r:.60} cannot name a node")
    return int(node) if isinstance(node, float) and node.is_integer() else node


def _nodes(given: Any, used: list[Hashable]) -> dict[Hashable, Attributes]:
    """The nodes in their order, each with its attributes."""
    if given is None:
        whole = all(isinstance(node, int) for node in used)
        return {node: {} for node in (sorted(used, key=int) if whole else used)}  # type: ignore[arg-type]
    found: dict[Hashable, Attributes] = {}
    for item in _listed("nodes", given.items() if isinstance(given, Mapping) else given, MAX_SITES):
        paired = isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[1], Mapping)
        node, own = item if paired else (item, {})
        if (node := _name(node)) in found:
            raise InputError(f"node {node!r:.40} is listed twice")
        found[node] = dict(own)
    for node in (node for node in used if node not in found):
        raise InputError(f"an edge has the node {node!r:.40}, which is not among the nodes")
    return found


def _road_sites(sites: Any, a: Hashable, b: Hashable, attributes: Attributes) -> int:
    if not isinstance(sites, str):
        return whole_number("sites", sites, 0)
    with naming(_in_words(a, b)):
        if sites not in attributes:
            raise InputError(f"it has no attribute {sites:.40}, for its number of sites")
        return whole_number(f"{sites:.40}", attributes[sites], 0)


def _in_words(a: Hashable, b: Hashable) -> str:
    return f"the edge from {a!r:.40} to {b!r:.40}"
