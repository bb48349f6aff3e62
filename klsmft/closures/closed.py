"""A closed system: as many equations as independent unknowns."""

import functools

import sympy

from klsmft.closures.closure import Closure
from klsmft.closures.markov import MarkovClosure
from klsmft.errors import InputError
from klsmft.hierarchy.derive import MasterEquations
from klsmft.hierarchy.equations import Equations
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.models.model import Model
from klsmft.models.patterns import Pattern, parse_pattern


class ClosedEquations(Equations):
    """One equation for each unknown, in the unknowns, the densities and the parameters alone.

    A mapping from the unknown's pattern to `sympy.Eq`.
    """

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
    return ClosedEquations(exact.model, MarkovClosure(exact._dynamics, exact._cluster, taken))
