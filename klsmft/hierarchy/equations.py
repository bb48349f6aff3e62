"""A set of equations that can be indexed by pattern, iterated over and typeset."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import sympy

from klsmft.errors import InputError
from klsmft.hierarchy.balance import Balance, balance, transport
from klsmft.hierarchy.cluster import Cluster, ClusterSpec
from klsmft.hierarchy.symbols import change, expression, written_factors
from klsmft.models.model import Model, dynamics_of
from klsmft.models.patterns import Pattern, format_pattern, parse_pattern


class NoSuchEquation(InputError, KeyError):
    """A pattern that has no equation in this set."""

    __str__ = InputError.__str__


class Equations(Mapping[str, sympy.Eq]):
    """What exact and closed equations share. Each expression is built when it is asked for."""

    def __init__(self, model: Model, cluster: Cluster, patterns: Sequence[Pattern]) -> None:
        self.model = model
        self._dynamics = dynamics_of(model)
        self._cluster = cluster
        self._patterns = dict.fromkeys(patterns)
        self._factors = written_factors(model)

    @abstractmethod
    def _probability(self, pattern: Pattern) -> sympy.Expr:
        """What stands for P(pattern) in these equations."""

    @property
    def cluster(self) -> ClusterSpec:
        """The cluster: n, or ``(along, across)``."""
        return self._cluster.spec

    def __getitem__(self, text: str) -> sympy.Eq:
        pattern = self._find(text)
        right = self._expression(balance(self._dynamics, pattern))
        return sympy.Eq(change(pattern, self._dynamics.update), right, evaluate=False)

    def __iter__(self) -> Iterator[str]:
        return map(format_pattern, self._patterns)

    def __len__(self) -> int:
        return len(self._patterns)

    @functools.cached_property
    def species_flux(self) -> tuple[sympy.Expr, ...]:
        """The net flux of each species: sites moved along the field, per site and unit time."""
        return tuple(f - r for f, r in zip(self._flux(+1), self._flux(-1), strict=True))

    @property
    def flux(self) -> sympy.Expr:
        """The net flux of all species together."""
        return sympy.Add(*self.species_flux)

    @property
    def forward_flux(self) -> sympy.Expr:
        """The flux of the hops along the field."""
        return sympy.Add(*self._flux(+1))

    @property
    def reverse_flux(self) -> sympy.Expr:
        """The flux of the hops against the field."""
        return sympy.Add(*self._flux(-1))

    def _flux(self, direction: int) -> list[sympy.Expr]:
        species = range(1, self._dynamics.states)
        return [self._expression(transport(self._dynamics, s, direction)) for s in species]

    def _expression(self, terms: Balance) -> sympy.Expr:
        return expression(terms, self._factors, self._probability)

    def _find(self, text: str) -> Pattern:
        try:
            pattern = parse_pattern(text, self._dynamics.states, self._dynamics.dim)
        except InputError as error:
            raise NoSuchEquation(str(error)) from None
        if pattern not in self._patterns:
            names = list(self)
            listed = ", ".join(names[:8] + ["..."] * (len(names) > 8)) or "none"
            raise NoSuchEquation(f"there is no equation for {text!r}; the patterns are: {listed}")
        return pattern
