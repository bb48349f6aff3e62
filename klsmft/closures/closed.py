"""A closed system: as many equations as independent unknowns."""

from collections.abc import Sequence

import sympy

from klsmft.closures.closure import Closure
from klsmft.closures.python_source import python_source
from klsmft.hierarchy.equations import Equations
from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.patterns import Pattern
from klsmft.models.crystal.kinds import patterns_called
from klsmft.models.model import Model
from klsmft.progress import shows_progress


class ClosedEquations(Equations):
    """The closed equations of an infinite lattice, as `close` returns them.

    It maps the pattern of each unknown, such as ``"10"``, to the `sympy.Eq` for its dP/dt, in the
    unknowns, the densities and the parameters alone. Where that would be thousands of terms, as for
    the 2 × 2 cluster, the sums stay unexpanded until the equation's ``doit()`` is called.

    Attributes:
        model: the model whose equations these are.
    """

    _kind = "Closed"

    def __init__(self, model: Model, closure: Closure) -> None:
        super().__init__(model, closure.cluster, closure.unknowns)
        self._closure, self._densities = closure, closure.densities
        self._closed = dict[Pattern, sympy.Expr]()

    @property
    def unknowns(self) -> tuple[sympy.Symbol, ...]:
        """The independent probabilities, in the order of the equations."""
        return tuple(map(probability, self._patterns))

    @property
    def densities(self) -> tuple[sympy.Symbol, ...]:
        """The symbol of each conserved density, ``c`` or ``c_1, c_2, ...``."""
        return self._closure.densities

    def probability(self, pattern: str) -> sympy.Expr:
        """The probability of any pattern, under the closure.

        Args:
            pattern: such as ``"110"`` or ``"1*0"``. It may be larger than the cluster.

        Returns:
            A SymPy expression in the unknowns and the densities.

        Example:
            >>> from klsmft import TASEP, close, derive
            >>> close(derive(TASEP(), 2)).probability("110")
            P(10)*(-P(10) + c)/c
        """
        patterns = patterns_called(pattern, self._dynamics.states, self._dynamics.lattice)
        return sympy.Add(*map(self._probability, patterns)) / len(patterns)

    @shows_progress("writing the equations")
    def python(self) -> str:
        """Write the equations as a Python module that needs only NumPy.

        Returns:
            The module's source. Its one function, ``closed_equations``, takes the values of the
            `unknowns`, then each density, and then each parameter that is left as a symbol. It
            returns the right sides, in the order of the unknowns, and the net flux.

        Example:
            >>> from klsmft import TASEP, close, derive
            >>> module = {}
            >>> exec(close(derive(TASEP(), 2)).python(), module)
            >>> changes, flux = module["closed_equations"]([0.21], c=0.3, q=1)
            >>> print(flux)
            0.21
        """
        self._require_writable()
        weights, rates = self._named_factors()
        changes = [self._closure.change(pattern, weights) for pattern in self._patterns]
        fluxes = self._flux_lines(lambda terms: self._closure.written(terms, weights))
        flux = sympy.Add(*(line.right for line in fluxes))
        steps = rates + self._dependent([*changes, flux])
        return python_source(
            self._title, self.model, self.unknowns, self.densities, steps, changes, flux
        )

    def _shown(self, pattern: Pattern) -> sympy.Expr:
        small = len(self) <= 1 or self._cluster.sites == 1
        return self._probability(pattern) if small else self._closure.approximate(pattern)

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        return self._dependent([line.right for line in lines])

    def _dependent(self, expressions: Sequence[sympy.Expr]) -> list[Line]:
        """Define each probability in the expressions that is not an unknown, and then each Z."""
        norms = self._closure.norms(expressions)
        found = set().union(*(e.atoms(PatternProbability) for e in [*expressions, *norms.values()]))
        ordered = sorted(found - set(self.unknowns), key=lambda p: (len(p.text), p.text))
        reduced = {p: self._closure.reduce(p.pattern) for p in ordered}
        return [Line(*definition) for definition in (reduced | norms).items()]

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        if pattern not in self._closed:
            self._closed[pattern] = self._in_unknowns(self._closure.approximate(pattern))
        return self._closed[pattern]

    def _in_unknowns(self, written: sympy.Expr) -> sympy.Expr:
        """An expression in the cluster's probabilities, rewritten in the unknowns."""
        written = written.xreplace(self._closure.norms([written]))
        inside = written.atoms(PatternProbability)
        return written.xreplace({p: self._closure.reduce(p.pattern) for p in inside})
