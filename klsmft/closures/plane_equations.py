"""Closed equations in the plane: written out for sites and pairs, and as sums for rectangles."""

import functools
from collections.abc import Sequence

import sympy

from klsmft.closures.closed import ClosedEquations
from klsmft.closures.kikuchi import KikuchiClosure, plane_closure
from klsmft.closures.kikuchi_sums import WindowSums
from klsmft.closures.plane import PlaneClosure
from klsmft.hierarchy.balance import Balance
from klsmft.hierarchy.cluster import Cluster, patterns_on
from klsmft.hierarchy.equations import Equation
from klsmft.hierarchy.printing.blocks import Block, Line
from klsmft.hierarchy.symbols import PatternProbability, change, probability
from klsmft.models.model import Model, dynamics_of
from klsmft.models.patterns import Pattern, format_pattern

_PREVIEWED = 12
_IN_UNKNOWNS = (
    "A smaller pattern's probability is the sum over the cluster's other sites, and the cluster's "
    "probabilities are"
)


class PlaneEquations(ClosedEquations):
    """A term is closed in the window of its own move, so these are not made from `balance`."""

    _closure: PlaneClosure

    def __getitem__(self, text: str) -> sympy.Eq:
        pattern = self._find(text)
        return self._equation(Equation, pattern, self._explicit_change(pattern))

    def _equation(self, kind: type[Equation], pattern: Pattern, right: sympy.Expr) -> Equation:
        equation = kind(change(pattern, self._dynamics.update), right, evaluate=False)
        equation._source = self
        return equation

    def _explicit_change(self, pattern: Pattern) -> sympy.Expr:
        return self._in_unknowns(self._change(pattern, self._factors))

    def _change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._closure.written(self._closure.change(pattern), weights)

    def _written(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._closure.written(self._closure.located(terms), weights)

    def _expression(self, terms: Balance) -> sympy.Expr:
        return self._in_unknowns(self._written(terms, self._factors))

    def _close(self, pattern: Pattern) -> sympy.Expr:
        return self._in_unknowns(self._closure.approximate(pattern))

    def _in_unknowns(self, written: sympy.Expr) -> sympy.Expr:
        written = written.xreplace(dict(self._norms([written])))
        inside = written.atoms(PatternProbability)
        return written.xreplace({p: self._closure.reduce(p.pattern) for p in inside})

    def _norms(self, expressions: Sequence[sympy.Expr]) -> list[Line]:
        """Each Z in the expressions, as its sum."""
        closure = self._closure
        used = set().union(*(e.atoms(sympy.Symbol) for e in expressions if closure.norms))
        return [Line(z, closure.total(window)) for window, z in closure.norms.items() if z in used]

    def _dependent(self, expressions: Sequence[sympy.Expr]) -> list[Line]:
        norms = self._norms(expressions)
        return super()._dependent([*expressions, *(line.right for line in norms)]) + norms

    def _blocks(
        self, patterns: Sequence[Pattern], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        def shown(written: sympy.Expr) -> sympy.Expr:
            if self._cluster.sites == 1:
                return self._in_unknowns(written)
            reduced = {
                p: self._closure.reduce(p.pattern) for p in written.atoms(PatternProbability)
            }
            return written.xreplace({p: same for p, same in reduced.items() if same.is_Symbol})

        update = self._dynamics.update
        lines = [Line(change(p, update), shown(self._change(p, weights))) for p in patterns]
        fluxes = self._flux_lines(lambda t: shown(self._written(t, weights))) if flux else []
        return [
            Block("", lines),
            Block("The net flux along the field is", fluxes),
            Block("where", self._definitions(lines + fluxes)),
        ]


class SummedEquation(Equation):
    """An equation whose sums over a window are left as they are, until `doit` writes them out."""

    _source: "KikuchiEquations"

    def doit(self, **hints: object) -> sympy.Eq:
        """The equation in the unknowns, the densities and the parameters alone."""
        source, pattern = self._source, self.lhs.pattern
        return source._equation(Equation, pattern, source._explicit_change(pattern))

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        source = self._source
        return _summed_equation, (source.model, source._cluster, format_pattern(self.lhs.pattern))


class KikuchiEquations(PlaneEquations):
    """Written out, an equation of the 2 × 2 cluster has thousands of terms. So none is, unasked."""

    def __getitem__(self, text: str) -> sympy.Eq:
        pattern = self._find(text)
        return self._equation(SummedEquation, pattern, self._sums.change(pattern))

    @functools.cached_property
    def _sums(self) -> WindowSums:
        return WindowSums(self._closure, self.model.parameters)

    def _blocks(
        self, patterns: Sequence[Pattern], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        sums, states = self._sums, patterns_on(self._cluster.shapes[0], self._dynamics.states)
        lines = [Line(change(p, self._dynamics.update), sums.change(p)) for p in patterns]
        fluxes = self._flux_lines(lambda terms: sums.flux(terms, weights)) if flux else []
        return [
            Block("", lines),
            Block("The net flux along the field is", fluxes),
            *sums.definitions(weights),
            Block(_IN_UNKNOWNS, self._dependent(list(map(probability, states)))),
        ]

    def _preview(self) -> list[Block]:
        shown = list(self._patterns)[:_PREVIEWED]
        note = f"These are {len(shown)} of {len(self)} equations; text() and latex() give all."
        complete = len(shown) == len(self)
        return self._page(shown, True, False) + [Block(note, [])] * (not complete)


def plane_equations(model: Model, cluster: Cluster, taken: frozenset[str]) -> ClosedEquations:
    """The closed equations of a 2D cluster."""
    closure = plane_closure(dynamics_of(model), cluster, taken)
    kind = KikuchiEquations if isinstance(closure, KikuchiClosure) else PlaneEquations
    return kind(model, closure)


def _summed_equation(model: Model, cluster: Cluster, text: str) -> sympy.Eq:
    return plane_equations(model, cluster, frozenset(model.parameters))[text]
