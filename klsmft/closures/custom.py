"""A closure of the user's own: a function in place of the Markov product."""

import functools
import numbers
from collections.abc import Callable, Hashable

import sympy

from klsmft.closures.markov import MarkovClosure
from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.balance import balance, transport
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.cluster import Cluster, row
from klsmft.lattices.patterns import Pattern, extent, parse_pattern, sites_of
from klsmft.models.dynamics import Dynamics

ClosureFunction = Callable[[str, Callable[[str], sympy.Expr]], sympy.Expr]
"""``closure(pattern, P)``: the probability of a long pattern, from P of those in the cluster."""

MAX_WORDS = 4096
"""The most patterns that a pattern with wildcards may be a sum of."""

_ARITHMETIC = (sympy.Add, sympy.Mul, sympy.Pow)
_FUNCTIONS = (sympy.exp, sympy.log, sympy.tanh, sympy.Min, sympy.Max)


class CustomClosure(MarkovClosure):
    """The Markov closure's unknowns, with the user's formula for patterns beyond the cluster."""

    fingerprint = None  # what the function will return later cannot be known

    def __init__(
        self, dynamics: Dynamics, cluster: Cluster, taken: frozenset[str], function: ClosureFunction
    ) -> None:
        """Calls the function for every pattern that is needed, so that a bad one fails at once."""
        super().__init__(dynamics, cluster, taken)
        self._function, self._formulas = function, dict[tuple[int, ...], sympy.Expr]()
        sums = [balance(dynamics, unknown) for unknown in self.unknowns]
        sums += [transport(dynamics, s, way) for s in range(1, dynamics.states) for way in (1, -1)]
        needed = dict.fromkeys(term.pattern for terms in sums for term in terms)
        self._needed = tuple(map(self.approximate, needed))

    @functools.cached_property
    def identity(self) -> Hashable:
        """It includes the formulas, as the function may read a variable that has since changed."""
        return super().identity, id(self._function), self._needed

    def approximate(self, pattern: Pattern) -> sympy.Expr:
        wildcards = extent(sites_of(pattern))[0] - len(pattern) if pattern else 0
        if self.dynamics.states**wildcards > MAX_WORDS:
            raise TooLargeError(
                f"with a closure of your own, {wildcards} wildcards are a sum of "
                f"{self.dynamics.states}^{wildcards} patterns, and the limit is {MAX_WORDS}"
            )
        return super().approximate(pattern)

    def of_word(self, word: tuple[int, ...]) -> sympy.Expr:
        if len(word) <= self.cluster.sites:
            return probability(row(*word))
        if word not in self._formulas:
            text = "".join(map(str, word))
            self._formulas[word] = self._checked(text, self._function(text, self._symbol))
        return self._formulas[word]

    def _symbol(self, text: str) -> sympy.Expr:
        """The P that the function is given. A pattern too long for it is left for `_checked`."""
        pattern = () if text == "" else parse_pattern(text, self.dynamics.states, dim=1)
        fits = not pattern or extent(sites_of(pattern))[0] <= self.cluster.sites
        return self.approximate(pattern) if fits else probability(pattern)

    def _checked(self, text: str, formula: object) -> sympy.Expr:
        said = f"the closure's formula for P({text})"
        if isinstance(formula, numbers.Real):
            formula = sympy.sympify(formula)
        if not isinstance(formula, sympy.Expr):
            raise InputError(f"{said} must be a SymPy expression or a number, got {formula!r:.60}")
        n, used = self.cluster.sites, formula.free_symbols
        inside = {p for p in used if isinstance(p, PatternProbability) and len(p.text) <= n}
        if missing := ", ".join(sorted(map(str, used - inside))):
            raise InputError(
                f"{said} is not closed: the {n}-cluster has no value for {missing}. Use only "
                f"numbers, and P of patterns no longer than {n}"
            )
        for part in sympy.preorder_traversal(formula):
            if part.is_number and not part.is_real:
                raise InputError(f"{said} contains {part}, which is not a finite real number")
            if not (part.is_number or part.is_Symbol or isinstance(part, _ARITHMETIC + _FUNCTIONS)):
                raise InputError(
                    f"{said} uses {type(part).__name__}: it may use arithmetic, powers, "
                    + ", ".join(function.__name__ for function in _FUNCTIONS)
                )
        return formula
