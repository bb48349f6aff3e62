"""The master equations of a network, with one for each pattern of each cluster."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from klsmft.errors import TooLargeError
from klsmft.hierarchy.balance import Balance, Term, balance
from klsmft.hierarchy.equations import MAX_TERMS, Equation, NoSuchEquation
from klsmft.hierarchy.printing.blocks import Block, Line
from klsmft.hierarchy.sites import SiteEquations
from klsmft.hierarchy.symbols import AtSite, change, probability, unused_stem, with_values
from klsmft.lattices.cluster import Cluster, Word, row, words
from klsmft.lattices.graph_clusters import Sites, graph_clusters
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.positions import laid_pattern
from klsmft.models.model import Model
from klsmft.models.text.roads import on_bonds

_MOST_NAMED = 40
_PREVIEW = 16


class GraphEquations(SiteEquations):
    """A mapping from ``(pattern, sites)`` to `sympy.Eq`, in symbols such as P_{3,7}(10).

    The sites are those of a cluster, in increasing order. In print a `PerSite` stays a symbol.
    """

    def __init__(self, model: Model, cluster: Cluster, lattice: Lattice) -> None:
        super().__init__(model, cluster, (), lattice)
        self._graph, self._cover = lattice._graph, graph_clusters(lattice._graph, cluster.sites)

    @functools.cached_property
    def _keys(self) -> dict[tuple[str, Sites], None]:
        states = self._dynamics.states
        self._require_few(sum(states ** len(each) for each in self._cover.clusters))
        return {
            ("".join(map(str, word)), sites): None
            for cluster in self._cover.clusters
            for word, sites in self._with_equations(tuple(sorted(cluster)))
        }

    def _with_equations(self, cluster: Sites) -> Iterator[tuple[Word, Sites]]:
        """The patterns within a cluster that have an equation, each with its sites."""
        return ((word, cluster) for word in words(len(cluster), self._dynamics.states, 1))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, key: Any) -> sympy.Eq:
        try:
            text, sites = key[0], tuple(key[1])
            self._keys[text, sites]
        except (TypeError, KeyError, IndexError):
            raise NoSuchEquation(
                f"give a pattern and its sites in increasing order, as in {list(next(iter(self)))}"
            ) from None
        equation = Equation(*self._line(text, sites, None), evaluate=False)
        equation._source = self
        return equation

    def _line(self, text: str, sites: Sites, weights: Sequence[sympy.Expr] | None) -> Line:
        pattern = tuple(((site, 0), int(state)) for site, state in zip(sites, text, strict=True))
        left = change(row(*map(int, text)), self._dynamics.update, _listed(sites))
        return Line(left, self._summed(balance(self._dynamics, pattern), sites, weights))

    def _summed(
        self, terms: Balance, sites: Sites, weights: Sequence[sympy.Expr] | None
    ) -> sympy.Expr:
        """A balance as a SymPy sum, in the equation of these sites.

        With ``weights`` it is for print, and a `PerSite` stays a symbol. With None, its numbers are
        put in.
        """
        parts = []
        for ((number,), pattern), count in terms.items():
            position, which = divmod(number, len(self._factors))
            names = self._per_site.keys() & set(map(str, self._factors[which].free_symbols))
            if weights is None:
                values = {name: float(self._per_site[name][position]) for name in names}
                rate = with_values(self._factors[which], values)
            else:
                here = {sympy.Symbol(x): AtSite(f"{x}[{self._place(x, position)}]") for x in names}
                rate = weights[which].xreplace(here)
            parts.append(
                count * rate * self._term_probability(pattern, sites, position, weights is not None)
            )
        return sympy.Add(*parts)

    def _term_probability(
        self, pattern: Pattern, sites: Sites, position: int, shown: bool
    ) -> sympy.Expr:
        """What stands for P(pattern) in the equation of ``sites``, for a move at ``position``."""
        return symbol_of({site: state for (site, _), state in pattern})

    def _place(self, name: str, position: int) -> str:
        """The subscript of a `PerSite`."""
        return self._bond(position) if on_bonds(self._dynamics, name) else str(position)

    def _bond(self, number: int) -> str:
        """A bond's subscript: its two sites, and its number too if another joins the same two."""
        ends = self._graph.bonds[number].tolist()
        twins = sum(self._graph.bonds[k].tolist() == ends for k, _ in self._graph.bonds_at[ends[0]])
        return _listed(ends) + f";{number}" * (twins > 1)

    def _flux_over(self, bond: int, species: Sequence[int], direction: int = 0) -> Balance:
        """The net flux over a bond; or with ``direction`` ±1, the flux that way, as positive."""
        terms = Counter[Term]()
        for number, rule in enumerate(self._dynamics.rules):
            for step in (rule.displacement[each - 1] for each in species):
                if count := max(direction * step, 0) if direction else step:
                    pattern = tuple(sorted(laid_pattern(self._chain, bond, rule.pattern)))
                    terms[Term((self._factor(number, bond),), pattern)] += count
        return terms

    def _flux(self, direction: int) -> list[sympy.Expr]:
        bonds = list(enumerate(map(tuple, self._graph.bonds.tolist())))
        return [
            sympy.Add(
                *(self._summed(self._flux_over(k, [s], direction), x[:1], None) for k, x in bonds)
            )
            / len(bonds)
            for s in range(1, self._dynamics.states)
        ]

    def _chosen(self, pattern: str | None) -> list[Any]:
        found = [key for key in self._keys if pattern is None or key[0] == str(pattern).strip()]
        if not found:
            raise NoSuchEquation(f"there is no equation for {pattern!r:.60}")
        degrees = (len(self._graph.bonds_at[site]) for _, sites in found for site in sites)
        self._require_few(sum(degrees) * len(self._dynamics.rules))
        return found

    @staticmethod
    def _require_few(terms: int) -> None:
        if terms > MAX_TERMS[2]:
            raise TooLargeError(
                f"the equations have {terms:,} terms or more, and the limit for writing them is "
                f"{MAX_TERMS[2]:,}: take shorter roads, which have the same equations"
            )

    def _blocks(
        self, patterns: Sequence[Any], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        blocks = [Block("", [self._line(text, sites, weights) for text, sites in patterns])]
        stem, species = unused_stem("Fj", self.model.parameters), range(1, self._dynamics.states)
        fluxes = [
            Line(
                AtSite(f"{stem}[{self._bond(bond)}]"),
                self._summed(self._flux_over(bond, species), tuple(ends[:1]), weights),
            )
            for bond, ends in enumerate(self._graph.bonds.tolist() if flux else ())
        ]
        blocks.append(Block("The net flux over each bond is", fluxes))
        shown = [line for block in blocks for line in block.lines]
        return [*blocks, Block("where", self._definitions(shown))]

    def _page(self, patterns: Sequence[Any], flux: bool, named_rates: bool) -> list[Block]:
        graph = self._graph
        names = [f"{k} is {node}" for k, node in enumerate(graph.nodes) if str(node) != str(k)]
        roads = [
            f"{graph.road(k)[1]} to {graph.road(k)[-2]} lead from {a} to {b}"
            for k, (a, b) in itertools.islice(
                filter(lambda edge: graph.inner[edge[0]], enumerate(graph.edges)), _MOST_NAMED + 1
            )
        ]
        text = "The subscripts of P are the numbers of its sites."
        for what, listed in (("Of the nodes, site", names), ("On the roads, the sites", roads)):
            listed[_MOST_NAMED:] = ["and so on"] * (len(listed) > _MOST_NAMED)
            text += f" {what} {'; '.join(listed)}." * bool(listed)
        return [Block(text, []), *super()._page(patterns, flux, named_rates)]

    def _preview(self) -> list[Block]:
        some: list[Any] = list(itertools.islice(self, _PREVIEW))
        return self._excerpt(some, flux=len(some) == len(self))


def symbol_of(states: dict[int, int]) -> sympy.Expr:
    """The symbol for the probability of ``{site: state}``, such as P_{3,7}(10)."""
    return probability(row(*(states[x] for x in sorted(states))), _listed(sorted(states)))


def _listed(sites: Sequence[int]) -> str:
    return ",".join(map(str, sites))
