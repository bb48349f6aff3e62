"""Closed equations in 2D and on crystals: written out where they are short, and else as sums."""

import functools
from collections.abc import Sequence

import sympy

from klsmft.closures.closed import ClosedEquations
from klsmft.closures.crystal_sums import CrystalSums
from klsmft.closures.window_sums import WindowSums
from klsmft.closures.windows import MAX_LISTED, WindowClosure
from klsmft.hierarchy.balance import Balance
from klsmft.hierarchy.equations import Equation
from klsmft.hierarchy.printing.blocks import Block
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.patterns import Pattern, format_pattern
from klsmft.models.model import Model, dynamics_of

_PREVIEWED = 12
_IN_UNKNOWNS = (
    "A smaller pattern's probability is the sum over the cluster's other sites, and the cluster's "
    "probabilities are"
)


class WindowEquations(ClosedEquations):
    """Equations that are written out in full.

    Each term is closed in the window of its own move, so they cannot be made from `balance`.
    """

    _closure: WindowClosure

    def _right_side(self, pattern: Pattern) -> sympy.Expr:
        return self._in_unknowns(self._closure.change(pattern, self._factors))

    def _expression(self, terms: Balance) -> sympy.Expr:
        return self._in_unknowns(self._closure.written(terms, self._factors))

    def _shown_change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._tidied(self._closure.change(pattern, weights))

    def _sum(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._tidied(self._closure.written(terms, weights))

    def _tidied(self, written: sympy.Expr) -> sympy.Expr:
        """The expression with one symbol for probabilities that are equal, as P(01) and P(10)."""
        if self._cluster.sites == 1:
            return self._in_unknowns(written)
        reduced = {p: self._closure.reduce(p.pattern) for p in written.atoms(PatternProbability)}
        return written.xreplace({p: same for p, same in reduced.items() if same.is_Symbol})


class SummedEquation(Equation):
    """An equation whose sums over a window are left as they are, until `doit` writes them out."""

    _source: "SummedEquations"

    def doit(self, **hints: object) -> sympy.Eq:
        """The equation in the unknowns, the densities and the parameters alone."""
        source, pattern = self._source, self.lhs.pattern
        return source._equation(pattern, source._right_side(pattern))

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        source = self._source
        return _summed_equation, (source.model, source._cluster, format_pattern(self.lhs.pattern))


class SummedEquations(WindowEquations):
    """Equations whose sums over a window are written out only on request.

    Written out, an equation of the 2 × 2 cluster has thousands of terms. On a crystal the sums of
    single sites and pairs are printed in this way too.
    """

    def __getitem__(self, text: str) -> sympy.Eq:
        pattern, states = self._find(text), self._dynamics.states
        listed = all(states ** len(move.window.sites) <= MAX_LISTED for move in self._closure.moves)
        if self._cluster.spec in (1, 2) and listed:
            return super().__getitem__(text)
        return self._equation(pattern, self._sums.change(pattern, self._factors), SummedEquation)

    @functools.cached_property
    def _sums(self) -> WindowSums:
        notation = CrystalSums if self._dynamics.lattice.crystal else WindowSums
        return notation(self._closure, self.model.parameters)

    def _shown_change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._sums.change(pattern, weights)

    def _sum(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._sums.flux(terms, weights)

    def _blocks(
        self, patterns: Sequence[Pattern], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        equations, fluxes, _ = super()._blocks(patterns, flux, weights)
        states = list(map(probability, self._cluster.patterns(self._dynamics.states)))
        dependent = Block(_IN_UNKNOWNS, self._dependent(states))
        return [equations, fluxes, *self._sums.definitions(weights), dependent]

    def _preview(self) -> list[Block]:
        return self._excerpt(list(self._patterns)[:_PREVIEWED])


def _summed_equation(model: Model, cluster: Cluster, text: str) -> sympy.Eq:
    """Rebuild a `SummedEquation` when it is unpickled."""
    closure = WindowClosure(dynamics_of(model), cluster, frozenset(model.parameters))
    return SummedEquations(model, closure)[text]
