"""A lattice: the sites of a cell, the bonds between them, and how far it extends."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, TooLargeError, naming, warn, whole_number
from klsmft.files import PathLike, report_reading, stem_of
from klsmft.lattices import cell as geometry
from klsmft.lattices.components import Component, components_of
from klsmft.lattices.graph import Graph, read_graph
from klsmft.lattices.patterns import Pattern, Shape, Site, sites_of
from klsmft.lattices.structures import Sites, sites_in_atoms, sites_in_file

Vector = tuple[float, ...]
Bond = tuple[Site, Site]

Size = tuple[int, ...]
"""A length for each coordinate of a site, such as ``(along, across)``; across is 1 on a chain.
Sites are numbered in row-major order."""


@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """A crystal: site k of the cell (n_1, ..., n_d) lies at Σ n_i vectors[i] + positions[k].

    Args:
        vectors: one to three Cartesian vectors, in any unit of length. They may have more
            components than their number, as those of a buckled layer do.
        positions: the Cartesian position of each site of the cell; by default one at the origin.
        cutoff: bonds join all sites that are at most this far apart.
        bonds: instead, a list of ``(i, j, cell)`` or ``(i, j, cell, kind)``. Each joins site i to
            site j of the cell that lies so many vectors away.
        kinds: a name for each site; by default A, B, C, ... A bond without a kind is named after
            its sites, as A-B; or if there are several lengths, A-B-1, A-B-2, ... from the shortest.
        name: for titles.

    Example:
        >>> h = 0.75**0.5
        >>> honeycomb = Lattice([(2 * h, 0), (h, 1.5)], [(0, 0), (h, 0.5)], cutoff=1.1)
        >>> honeycomb.kinds, honeycomb.bond_kinds
        (('A', 'B'), ('A-B', 'A-B', 'A-B'))
    """

    vectors: tuple[Vector, ...]
    positions: tuple[Vector, ...]
    bonds: tuple[Bond, ...]
    """Each bond once, from a site of the cell at the origin to one that sorts after it."""
    kinds: tuple[str, ...]
    bond_kinds: tuple[str, ...]
    name: str = field(compare=False, default="")
    occupancies: tuple[float, ...] | None = field(compare=False, default=None)
    """The occupancy of each site, as read from a structure. Their mean is the sample's density."""
    crystal: bool = True
    """False for the chain and the square lattice of ``dim=``, on which rules are drawn as grids."""
    size: Size | None = None
    """The size of a ring, a torus or a chain with ends. It is None for an infinite lattice."""
    ends: bool = False
    """Whether the lattice stops after ``size`` cells along the first vector, or closes up."""
    uneven: bool = False
    """Whether each site is a class by itself, with rates and probabilities of its own. Otherwise
    the sites that a translation turns into each other form a class."""
    lanes: int = 0
    """The number of lanes, if a chain has any. Its sites are then (x, lane)."""
    graph: Graph | None = None
    """The graph of a network. Its sites are (number, 0), and it has no translations."""

    def __init__(
        self,
        vectors: Any,
        positions: Any = None,
        cutoff: float | None = None,
        *,
        bonds: Sequence[Sequence[Any]] | None = None,
        kinds: Sequence[str] | None = None,
        name: str = "",
    ) -> None:
        vectors, positions = geometry.checked_cell(vectors, positions)
        kinds = geometry.site_kinds(kinds, len(positions))
        if cutoff is not None and bonds is not None:
            raise InputError("give a cutoff or a list of bonds, not both")
        if bonds is not None:
            links = geometry.listed_bonds(bonds, len(positions), len(vectors))
        elif cutoff is None:
            distances = geometry.distances_in_words(vectors, positions)
            raise InputError(f"a lattice needs a cutoff or a list of bonds: {distances}")
        else:
            links = geometry.bonds_within(vectors, positions, cutoff)
        rows = (tuple(map(tuple, each.tolist())) for each in (vectors, positions))
        vars(self).update(zip(("vectors", "positions"), rows, strict=True), kinds=kinds)
        joined = [(self.cell[i], moved(self.cell[j], shift)) for i, j, shift in links]
        lengths = [float(np.linalg.norm(self.vector(*bond))) for bond in joined]
        named = dict(sorted(zip(joined, geometry.bond_kinds(links, kinds, lengths), strict=True)))
        vars(self).update(bonds=tuple(named), bond_kinds=tuple(named.values()), name=str(name))
        if not any(part.paths for part in self.components()):
            fault = "no path of bonds crosses the cell" if named else "no two sites are joined"
            at = "" if cutoff is None else f"with a cutoff of {cutoff:g}, "
            warn(f"{at}{fault}: {geometry.distances_in_words(vectors, positions)}", PhysicsWarning)

    @classmethod
    def from_atoms(
        cls, atoms: Any, mobile: str | Sequence[str] | None = None, cutoff: float | None = None
    ) -> Self:
        """The sites of an ``ase.Atoms`` that the ``mobile`` element occupies, even if seldom.

        The lattice repeats along the vectors that are periodic. Lengths are in Å. The kinds of site
        are Li, or Li1, Li2, ... if ASE knows that they differ by symmetry or by their tags.

        Args:
            atoms: the structure.
            mobile: an element, or a list of them. It may be left out if there is only one.
            cutoff: bonds join all sites that are at most this far apart.

        Returns:
            The lattice of those sites.

        Example:
            >>> from ase.build import bulk
            >>> Lattice.from_atoms(bulk("NaCl", "rocksalt", a=5.64), "Na", cutoff=4.1)
            Lattice(ClNa, 3D, 1 site and 6 bonds to a cell)
        """
        sites = sites_in_atoms(atoms, mobile)
        return cls._of_sites(sites, cutoff, atoms.get_chemical_formula(empirical=True))

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        mobile: str | Sequence[str] | None = None,
        cutoff: float | None = None,
        *,
        block: str | None = None,
    ) -> Self:
        """The sites of the mobile ions in a CIF or a POSCAR file.

        It needs ASE, from the extra ``klsmft[crystals]``. Lengths are in Å. For a CIF, the kinds of
        site are its labels; x lies along a, and y in the plane of a and b.

        Args:
            path: the file.
            mobile: an element, a list of them, or in a CIF the label of a site.
            cutoff: bonds join all sites that are at most this far apart.
            block: the name of one structure, if a CIF holds several.

        Returns:
            The lattice of those sites, with their `occupancies`.

        Example:
            >>> import tempfile
            >>> from ase.build import bulk
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     bulk("NaCl", "rocksalt", a=5.64).write(f"{folder}/salt.cif")
            ...     Lattice.from_file(f"{folder}/salt.cif", "Na", cutoff=4.1)
            Lattice(salt, 3D, 1 site and 6 bonds to a cell)
        """
        with naming(path):
            lattice = cls._of_sites(sites_in_file(path, mobile, block), cutoff, stem_of(path))
        kinds = ", ".join(dict.fromkeys(lattice.kinds))
        report_reading(
            path, f"{len(lattice.kinds)} sites ({kinds:.200}) and {len(lattice.bonds)} bonds"
        )
        return lattice

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        *,
        directed: bool | None = None,
        sites: int | str = 0,
        nodes: Any = None,
        name: str = "",
    ) -> "Lattice":
        """A network. A name in a model's rates may be an attribute of its edges, or of its nodes.

        Args:
            graph: a NetworkX graph, or a list of ``(from, to)`` or ``(from, to, {"q": 0.5})``.
            directed: by default as the NetworkX graph is; a list is directed.
            sites: makes each edge a road, with so many sites between its two nodes. It is a
                number, or the name of the attribute that holds it.
            nodes: their order, or a dict of their attributes. Those of a list are by default in
                the order in which they appear; or sorted, if all are whole numbers.
            name: for titles.

        Returns:
            A lattice whose sites are the nodes, followed by the sites of each road.

        Example:
            >>> fork = Lattice.from_graph([("in", "x"), ("x", "left"), ("x", "right")], sites=2)
            >>> fork
            Lattice(4 nodes and 3 directed edges, with 10 sites)
            >>> fork.road("x", "left")
            array([1, 6, 7, 2])
        """
        own = read_graph(graph, directed, sites, nodes)
        return CHAIN.finite((own.sites, 1), ends=True)._with(graph=own, name=str(name))

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes of a network. They are its first sites, and the sites of the roads follow."""
        return self._graph.nodes

    @property
    def edges(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The edges of a network, in the order of ``road_flux``."""
        return self._graph.edges

    @property
    def bond_sites(self) -> np.ndarray:
        """``[bond, 2]``: the sites of each bond of a network, in the order of ``flux_profile``."""
        return self._graph.bonds.copy()

    def road(self, start: Hashable, end: Hashable, key: int = 0) -> np.ndarray:
        """The sites along one road of a network.

        Args:
            start, end: its two nodes.
            key: which edge, from 0, if several join those nodes.

        Returns:
            The numbers of its sites in order, including both nodes.
        """
        graph = self._graph
        ways = {(end, start): -1} if not graph.directed else {}
        ways[start, end] = 1
        found = [(k, ways[edge]) for k, edge in enumerate(graph.edges) if edge in ways]
        if whole_number("key", key, 0) >= len(found):
            raise InputError(
                f"the network has {len(found)} edges from {start!r:.40} to {end!r:.40}"
            )
        edge, way = found[int(key)]
        return graph.road(edge)[::way]

    @property
    def _graph(self) -> Graph:
        if not self.graph:
            raise AttributeError("only a lattice from_graph has nodes, edges and roads")
        return self.graph

    @classmethod
    def _of_sites(cls, sites: Sites, cutoff: float | None, name: str) -> Self:
        lattice = cls(sites.vectors, sites.positions, cutoff, kinds=sites.kinds, name=name)
        return lattice._with(occupancies=tuple(sites.occupancies))

    def _with(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(self.__getstate__() | changes)
        return copy

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.fingerprint)

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """Everything about the lattice that a calculation depends on."""
        own = self.vectors, self.positions, self.bonds, self.size, self.ends, self.uneven
        return (*own, self.lanes, self.graph and self.graph.digest)

    def __repr__(self) -> str:
        if graph := self.graph:
            kind = "directed " * graph.directed + ("edges" if graph.edges[1:] else "edge")
            counts = f"{len(graph.nodes):,} nodes and {len(graph.edges):,} {kind}"
            roads = f", with {graph.sites:,} sites" * bool(graph.inner.any())
            return f"Lattice({self.name + ', ' if self.name else ''}{counts}{roads})"
        sites, bonds = len(self.positions), len(self.bonds)
        counts = f"{sites} site{'s' * (sites != 1)} and {bonds} bond{'s' * (bonds != 1)}"
        return f"Lattice({self.name + ', ' if self.name else ''}{self.dim}D, {counts} to a cell)"

    @functools.cached_property
    def endless(self) -> Self:
        """A chain or its lanes without ends, on which each site has rates of its own."""
        return self._with(size=None, ends=False, uneven=True)

    def finite(self, size: Size, *, ends: bool = False, uneven: bool = False) -> Self:
        """A finite piece of the lattice. If it has ends, no translation is a symmetry."""
        return self._with(size=size, ends=ends, uneven=uneven or ends)

    # The cell, and its translations.

    @property
    def dim(self) -> int:
        """The number of directions in which the cell repeats."""
        return len(self.vectors)

    @property
    def axes(self) -> int:
        """The number of a site's coordinates that name its cell. In 1D the second is always 0."""
        return max(self.dim, 2)

    @functools.cached_property
    def cell(self) -> Shape:
        """The sites of the cell at the origin. On a crystal their last coordinate is k."""
        if not self.crystal:
            return ((0, 0),)
        return tuple((*[0] * self.axes, k) for k in range(len(self.positions)))

    def place(self, site: Site) -> int:
        """The number k of a site within its cell."""
        return site[-1] if self.crystal else 0

    def position(self, site: Site) -> np.ndarray:
        """The Cartesian coordinates of a site."""
        return np.asarray(np.dot(site[: self.dim], self.vectors) + self.positions[self.place(site)])

    def vector(self, start: Site, end: Site) -> np.ndarray:
        """The Cartesian vector from one site to the other."""
        return np.asarray(self.position(end) - self.position(start))

    def shift(self, start: Site, end: Site) -> Site | None:
        """The translation that takes one site to the other, if there is one."""
        alike = self.lanes or start[self.dim :] == end[self.dim :]
        return tuple(map(operator.sub, end, start)) if alike else None

    def corner(self, sites: Iterable[Site]) -> Site:
        """The first cell of the box that holds the sites."""
        return tuple(map(min, zip(*sites, strict=True)))[: self.dim]

    def at_origin(self, sites: Shape) -> Shape:
        """The sites, translated so that their box starts in the cell at the origin."""
        back = tuple(-cells for cells in self.corner(sites))
        return tuple(moved(site, back) for site in sites) if any(back) else sites

    def standard(self, pattern: Iterable[tuple[Site, int]]) -> Pattern:
        """The pattern moved to the origin, if all its translations have the same probability."""
        ordered = tuple(sorted(pattern))
        if self.uneven:
            return ordered
        states = (state for _, state in ordered)
        return tuple(zip(self.at_origin(sites_of(ordered)), states, strict=True))

    # The bonds, on the infinite lattice.

    def neighbours(self, site: Site) -> list[Site]:
        """The sites that are bonded to this one."""
        return [moved(near, site[: self.dim]) for near in self._neighbours[self.place(site)]]

    @functools.cached_property
    def _neighbours(self) -> list[list[Site]]:
        found: list[list[Site]] = [[] for _ in self.cell]
        for a, b in (way for bond in self.bonds for way in (bond, bond[::-1])):
            found[self.place(a)].append(moved(b, [-cells for cells in a[: self.dim]]))
        return list(map(sorted, found))

    def components(self, bonds: Iterable[Bond] | None = None) -> tuple[Component, ...]:
        """The connected parts of the lattice under these bonds, by default all its bonds."""
        return components_of(self.cell, self.dim, self.bonds if bonds is None else bonds)

    def distance(self, a: Site, b: Site) -> int:
        """The number of bonds on a shortest path."""
        a, b = (moved(site, [-cells for cells in a[: self.dim]]) for site in (a, b))
        for steps in range(_LONGEST_PATH + 1) if self.crystal else itertools.count():
            if b in _shell(self, a, steps):
                return steps
        raise InputError(f"no path of up to {_LONGEST_PATH} bonds joins the sites of the pattern")

    def between(self, sites: Iterable[Site]) -> Shape:
        """The sites, with all that lie on a shortest path between two of them.

        On a chain that fills the gaps, and on the square lattice the bounding box.
        """
        given = sorted(sites)
        apart = np.array([[self.distance(a, b) for b in given] for a in given])
        found, last = set(given), set(given)
        while last:
            near = {site for each in last for site in self.neighbours(each)} - found
            ways = {site: [self.distance(site, a) for a in given] for site in near}
            last = {site for site, d in ways.items() if (np.add.outer(d, d) == apart).any()}
            found |= last
        return tuple(sorted(found))

    @functools.cached_property
    def loops(self) -> tuple[Shape, ...]:
        """The shortest rings of bonds, each once up to translation. A chain has none."""
        paths: list[Shape] = [(site,) for site in self.cell]
        for _ in range(LONGEST_LOOP - 1):
            paths = [(*p, site) for p in paths for site in self.neighbours(p[-1]) if site not in p]
            closed = (p for p in paths if len(p) > 2 and p[0] in self.neighbours(p[-1]))
            if rings := {self.at_origin(tuple(sorted(path))) for path in closed}:
                return tuple(sorted(rings))
        return ()

    # A finite lattice.

    @property
    def uniform(self) -> bool:
        """Whether every translation is a symmetry."""
        return not self.uneven

    @property
    def has_lanes_or_roads(self) -> bool:
        """Whether it has lanes or is a network. Such a lattice is always taken site by site."""
        return bool(self.lanes or self.graph)

    @property
    def across(self) -> int:
        """The number of sites abreast, on a chain or its lanes."""
        return self.lanes or 1

    @property
    def site_classes(self) -> int:
        """The number of classes of site."""
        return self.length * self.across if self.uneven else len(self.cell)

    @property
    def classes(self) -> int:
        """The number of classes of a rule's position. On a network, those may be bonds."""
        return max(self.site_classes, self.bonds_along) if self.graph else self.site_classes

    def class_of(self, site: Site) -> int:
        """The number of the class that a site is in."""
        return site[0] * self.across + site[1] if self.uneven or self.lanes else self.place(site)

    @property
    def shape(self) -> Size:
        """The size of a finite lattice."""
        assert self.size is not None
        return self.size

    @property
    def cells(self) -> Size:
        """The size in cells, which leaves out the axis of a crystal's k."""
        return self.shape[: self.axes]

    @property
    def stated_shape(self) -> Size:
        """The shape of a configuration, as a user sees it."""
        return self.shape if self.lanes else self.shape[: self.dim] + self.shape[self.axes :]

    @property
    def stated_size(self) -> int | Size:
        """The size, as a user gives it."""
        return self.length if self.dim == 1 else self.shape[: self.dim]

    @property
    def length(self) -> int:
        """The number of sites along the field."""
        return self.shape[0]

    @property
    def bonds_along(self) -> int:
        """The number of bonds along the field, in all lanes or on all roads."""
        return len(self.graph.bonds) if self.graph else (self.length - self.ends) * self.across

    def site(self, site: Site) -> Site | None:
        """The site that these coordinates stand for, round a ring. None beyond an end."""
        if self.size is None:
            return site
        if self.ends and not 0 <= site[0] < self.length:
            return None
        return tuple(map(operator.mod, site, self.size))

    def factor(self, number: int, origin: Site, count: int) -> int:
        """The index of a site's rate among all rates, if each site has ``count`` of its own."""
        return number + count * self.class_of(origin) * self.uneven


LONGEST_LOOP = 10
_LONGEST_PATH = 12


def moved(site: Site, shift: Sequence[int]) -> Site:
    """The site, so many cells further along each vector."""
    return (*map(operator.add, site, shift), *site[len(shift) :])


def translated(pattern: Pattern, shift: Sequence[int]) -> Pattern:
    """The pattern, so many cells further along each vector."""
    return tuple((moved(site, shift), state) for site, state in pattern)


@functools.lru_cache(maxsize=4096)
def _shell(lattice: Lattice, centre: Site, steps: int) -> frozenset[Site]:
    """The sites at just that distance."""
    if steps <= 0:
        return frozenset([centre] * (steps == 0))
    inner, last = (_shell(lattice, centre, steps - back) for back in (2, 1))
    return frozenset(near for site in last for near in lattice.neighbours(site)) - last - inner


_ALONG, _ACROSS = ((0, 0), (1, 0)), ((0, 0), (0, 1))
CHAIN = Lattice(np.eye(1), cutoff=1)._with(crystal=False, bonds=(_ALONG,))
SQUARE = Lattice(np.eye(2), cutoff=1)._with(crystal=False, bonds=(_ALONG, _ACROSS))

ENDLESS = CHAIN.endless
MAX_LANES = 32


def with_lanes(lanes: Any) -> Lattice:
    """The chain that a user's ``lanes=`` asks for."""
    if (lanes := whole_number("lanes", lanes, 1)) > MAX_LANES:
        raise TooLargeError(f"lanes is {lanes}, and the limit is {MAX_LANES}")
    return CHAIN._with(lanes=lanes)


def chain_of_sites(length: int, ends: bool = False) -> Lattice:
    """An open chain or a ring, with a class for each site."""
    return CHAIN.finite((length, 1), ends=ends, uneven=True)
