"""A closed system: as many equations as independent unknowns."""

import functools
from collections.abc import Sequence

import sympy

from klsmft.closures.closure import Closure
from klsmft.closures.markov import MarkovClosure
from klsmft.closures.python_source import python_source
from klsmft.errors import InputError
from klsmft.hierarchy.balance import Balance, balance
from klsmft.hierarchy.derive import MasterEquations
from klsmft.hierarchy.equations import Equations
from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.symbols import PatternProbability, expression, probability
from klsmft.models.model import Model
from klsmft.models.patterns import Pattern, parse_pattern


class ClosedEquations(Equations):
    """One equation for each unknown, in the unknowns, the densities and the parameters alone.

    A mapping from the unknown's pattern to `sympy.Eq`.
    """

    _kind = "Closed"

    def __init__(self, model: Model, closure: Closure) -> None:
        super().__init__(model, closure.cluster, closure.unknowns)
        self._closure = closure
        self._closed = functools.cache(self._close)

    @property
    def unknowns(self) -> tuple[sympy.Symbol, ...]:
        """The independent probabilities, in the order of the equations."""
        return tuple(map(probability, self._patterns))

    @property
    def densities(self) -> tuple[sympy.Symbol, ...]:
        """The symbol of each conserved density: ``c``, or ``c_1, c_2, ...``."""
        return self._closure.densities

    def probability(self, pattern: str) -> sympy.Expr:
        """The probability of any pattern, in the unknowns."""
        return self._probability(parse_pattern(pattern, self._dynamics.states, self._dynamics.dim))

    def python(self) -> str:
        """The source of a Python module that needs only NumPy, with one function:

        ``closed_equations(unknowns, <densities>, <parameters left as symbols>)`` returns the
        right-hand sides, in the order of `unknowns`, and the net flux.
        """
        weights, rates = self._named_factors()
        changes = [self._change(pattern, weights) for pattern in self._patterns]
        fluxes = self._flux_lines(lambda terms: self._written(terms, weights))
        flux = sympy.Add(*(line.right for line in fluxes))
        steps = rates + self._dependent([*changes, flux])
        return python_source(
            self._title, self.model, self.unknowns, self.densities, steps, changes, flux
        )

    def _change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The right-hand side, in the probabilities that `_dependent` defines."""
        return self._written(balance(self._dynamics, pattern), weights)

    def _written(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return expression(terms, weights, self._closure.approximate)

    @property
    def _densities(self) -> tuple[sympy.Symbol, ...]:
        return self.densities

    def _shown(self, pattern: Pattern) -> sympy.Expr:
        small = len(self) <= 1 or self._cluster.sites == 1
        return self._probability(pattern) if small else self._closure.approximate(pattern)

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        return self._dependent([line.right for line in lines])

    def _dependent(self, expressions: Sequence[sympy.Expr]) -> list[Line]:
        """Each probability in the expressions that is not an unknown, in the unknowns."""
        found = set().union(*(e.atoms(PatternProbability) for e in expressions))
        ordered = sorted(found - set(self.unknowns), key=lambda p: (len(p.text), p.text))
        return [Line(p, self._closure.reduce(p.pattern)) for p in ordered]

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return self._closed(pattern)

    def _close(self, pattern: Pattern) -> sympy.Expr:
        product = self._closure.approximate(pattern)
        inside = product.atoms(PatternProbability)
        return product.xreplace({p: self._closure.reduce(p.pattern) for p in inside})


def close(exact: MasterEquations) -> ClosedEquations:
    """Close the hierarchy at the level of the cluster, and reduce it to independent unknowns.

    >>> from klsmft import KLS
    >>> from klsmft.hierarchy.derive import derive
    >>> close(derive(KLS(), 3)).unknowns
    (P(10), P(100), P(110))
    """
    if not isinstance(exact, MasterEquations):
        raise InputError(f"close takes the result of derive(model, n), got {type(exact).__name__}")
    taken = frozenset(exact.model.parameters)
    if exact.model.dim == 2:
        from klsmft.closures.plane_equations import plane_equations  # it builds on this module

        return plane_equations(exact.model, exact._cluster, taken)
    return ClosedEquations(exact.model, MarkovClosure(exact._dynamics, exact._cluster, taken))
