"""What every closure provides, and the single-site level that they all share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import sympy

from klsmft.hierarchy.balance import Balance, balance
from klsmft.hierarchy.symbols import expression, probability
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.patterns import Pattern, Site
from klsmft.models.dynamics import Dynamics


class Closure(ABC):
    """Two steps from any pattern to the independent unknowns.

    `approximate` is the approximation: it writes a pattern in those that fit in the cluster.
    `reduce` is exact: it writes one of those as a linear sum of unknowns and conserved densities.
    What `close` prints and what `solve` solves are both read from here.
    """

    def __init__(self, dynamics: Dynamics, cluster: Cluster, taken: frozenset[str] = frozenset()):
        """``taken`` holds the parameters' names, which the densities must not share."""
        self.dynamics = dynamics
        self.cluster = cluster
        self.densities = _density_symbols(len(dynamics.conserved), taken)

    @property
    @abstractmethod
    def unknowns(self) -> tuple[Pattern, ...]:
        """The patterns whose probabilities are independent."""

    @abstractmethod
    def approximate(self, pattern: Pattern) -> sympy.Expr:
        """P(pattern), in the probabilities of patterns that fit in the cluster."""

    @abstractmethod
    def reduce(self, pattern: Pattern) -> sympy.Expr:
        """P(pattern) for a pattern that fits in the cluster, in the unknowns."""

    def change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """dP(pattern)/dt, closed, with ``weights[k]`` for factor k of the hierarchy."""
        return self.written(balance(self.dynamics, pattern), weights)

    def written(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """Any exact sum, such as the flux, with each of its probabilities approximated."""
        return expression(terms, weights, self.approximate)

    def norms(self, expressions: Sequence[sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        """The normalising sum Z that each such symbol in these expressions stands for."""
        return {}

    @property
    def identity(self) -> Hashable:
        """Equal for closures that give the same equations, which then share compiled code."""
        return type(self), self.dynamics, self.cluster

    @property
    def fingerprint(self) -> object:
        """What identifies the closure across processes, so that compiled code can be kept."""
        return self.dynamics, self.cluster.spec

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    @functools.cached_property
    def single_sites(self) -> dict[Site, tuple[sympy.Expr, ...]]:
        """P(state) for each state, on each site of the cell, in the unknowns and the densities.

        Normalisation eliminates one probability on each site. Each conserved density eliminates one
        more in each of `Dynamics.components`.
        """
        found, species = {}, range(1, self.dynamics.states)
        for sites, _ in self.dynamics.components:
            chances = sympy.Matrix([[probability(((x, s),)) for s in species] for x in sites])
            laws = [
                sum(chances * sympy.Matrix(weights)) - len(sites) * density
                for weights, density in zip(self.dynamics.conserved, self.densities, strict=True)
            ]
            (solved,) = sympy.linsolve(laws, list(chances)) if laws else [chances]
            for site, own in zip(sites, sympy.Matrix(*chances.shape, solved).tolist(), strict=True):
                found[site] = (1 - sum(own), *own)
        return found

    @property
    def single_site(self) -> tuple[sympy.Expr, ...]:
        """P(state) for each state on a chain or a grid, whose cell is one site."""
        return self.single_sites[0, 0]

    @property
    def free_species(self) -> tuple[Pattern, ...]:
        """The single-site patterns that no conservation law fixes."""
        each = ((((x, s),), p) for x, own in self.single_sites.items() for s, p in enumerate(own))
        return tuple(pattern for pattern, chance in each if chance == probability(pattern))


def _density_symbols(count: int, taken: frozenset[str]) -> tuple[sympy.Symbol, ...]:
    """c, or c_1, c_2, ...; with rho in place of c if a parameter has such a name."""
    stem = "c"
    while True:
        names = [stem] if count == 1 else [f"{stem}_{i + 1}" for i in range(count)]
        if taken.isdisjoint(names):
            return tuple(map(sympy.Symbol, names))
        stem = "rho" if stem == "c" else stem + "0"
