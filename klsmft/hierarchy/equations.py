"""A set of equations that can be indexed by pattern, iterated over and typeset."""

import functools
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.hierarchy.balance import Balance, balance, transport
from klsmft.hierarchy.printing import pages
from klsmft.hierarchy.printing.blocks import Block, Line
from klsmft.hierarchy.printing.latex import LatexNotation
from klsmft.hierarchy.printing.legend import legend, rules_of
from klsmft.hierarchy.printing.notation import Notation
from klsmft.hierarchy.symbols import change, expression, unused_stem, written_factors
from klsmft.lattices.cluster import Cluster, ClusterSpec, rectangle
from klsmft.lattices.patterns import Pattern, format_pattern
from klsmft.models.crystal.kinds import patterns_called
from klsmft.models.model import Model, dynamics_of
from klsmft.models.moves import placements
from klsmft.models.values import PerSite
from klsmft.progress import counted, shows_progress

TEXT_WIDTH = 88
MAX_TERMS = {1: 100_000, 2: 500_000}
"""The most terms that are written out: under 1 on a chain, and under 2 on any other lattice.

A term takes a millisecond or two.
"""

_PREVIEW_TERMS = 300
_COLLECT_FROM = 48
"""In print, a sum of this many terms or more is collected by rate."""


class NoSuchEquation(InputError, KeyError):
    """A pattern that has no equation in this set."""

    __str__ = InputError.__str__


class Equation(sympy.Eq):
    """A `sympy.Eq` that a notebook shows in the paper's notation, broken into lines."""

    _source: "Equations | None" = None

    def _repr_latex_(self) -> str:
        blocks = [Block("", [Line(self.lhs, self.rhs)])]
        notation = LatexNotation if self._source is None else self._source._latex_notation
        return pages.notebook_math(blocks, notation(notebook=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, sympy.Eq) and self.args == other.args

    def __hash__(self) -> int:
        return hash(sympy.Eq(*self.args, evaluate=False))

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return functools.partial(sympy.Eq, evaluate=False), self.args


class Equations(Mapping[str, sympy.Eq]):
    """What exact and closed equations share. Each expression is built when it is asked for.

    A subclass chooses what is printed by overriding `_blocks`, or only `_shown` and `_definitions`.
    """

    _kind = "Exact"
    _densities: tuple[sympy.Symbol, ...] = ()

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
        """The cluster, in the form that the argument ``n`` of `derive` takes."""
        return self._cluster.spec

    def __getitem__(self, text: str) -> sympy.Eq:
        pattern = self._find(text)
        return self._equation(pattern, self._right_side(pattern))

    def __iter__(self) -> Iterator[str]:
        return map(format_pattern, self._patterns)

    def __len__(self) -> int:
        return len(self._patterns)

    @functools.cached_property
    def species_flux(self) -> tuple[sympy.Expr, ...]:
        """The net flux of each species, in distance along the field per site and unit time."""
        return tuple(f - r for f, r in zip(self._flux(+1), self._flux(-1), strict=True))

    @property
    def flux(self) -> sympy.Expr:
        """The net flux of all species together, as a SymPy expression."""
        return sympy.Add(*self.species_flux)

    @property
    def forward_flux(self) -> sympy.Expr:
        """The flux of the hops along the field, as a SymPy expression."""
        return sympy.Add(*self._flux(+1))

    @property
    def reverse_flux(self) -> sympy.Expr:
        """The flux of the hops against the field, counted as positive."""
        return sympy.Add(*self._flux(-1))

    @shows_progress("typesetting")
    def latex(
        self, pattern: str | None = None, *, standalone: bool = False, named_rates: bool = False
    ) -> str:
        r"""Typeset the equations in LaTeX.

        Args:
            pattern: give only the equation of this pattern. By default all are given, and the flux.
            standalone: give a whole document for pdflatex, not a fragment that needs amsmath.
            named_rates: write each rate that is a formula as w_1, w_2, ..., and list them at the
                end.

        Returns:
            The LaTeX source, with long equations broken into lines.

        Example:
            >>> from klsmft import TASEP, derive
            >>> print(derive(TASEP(), 2).latex("11").splitlines()[2])
            \frac{dP_{2}(1,1)}{dt} ={}& q\,P_{3}(1,0,1) - q\,P_{3}(1,1,0)
        """
        blocks = self._page(self._chosen(pattern), pattern is None, named_rates)
        blocks += self._reciprocal_definitions(blocks)
        if standalone:
            blocks = rules_of(self.model) + blocks
            return pages.latex_document(self._title, blocks, self._latex_notation())
        return pages.latex_fragment(blocks, self._latex_notation())

    @shows_progress("typesetting")
    def text(
        self, pattern: str | None = None, *, named_rates: bool = False, width: int = TEXT_WIDTH
    ) -> str:
        """Write the equations as plain text.

        Args:
            pattern, named_rates: as for `latex`.
            width: the most characters in a line. Less than 40 counts as 40.

        Returns:
            The text. With the default arguments it is what ``print`` shows.

        Example:
            >>> from klsmft import TASEP, derive
            >>> print(derive(TASEP(), 2).text("11"))
              dP(11)/dt = q P(101) - q P(110)
        """
        width = max(whole_number("width", width, 1), 40)
        blocks = self._page(self._chosen(pattern), pattern is None, named_rates)
        title = [Block(self._title, [])] * (pattern is None)
        return pages.text_page(title + blocks, Notation(self._densities), width)

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        blocks = [Block(self._title, []), *self._preview()]
        return pages.text_page(blocks, Notation(self._densities), TEXT_WIDTH)

    def _repr_latex_(self) -> str:
        blocks = self._preview()
        return pages.notebook_math(
            blocks + self._reciprocal_definitions(blocks), self._latex_notation(True)
        )

    def _right_side(self, pattern: Pattern) -> sympy.Expr:
        return self._expression(balance(self._dynamics, pattern))

    def _equation(
        self, pattern: Pattern, right: sympy.Expr, kind: type[Equation] = Equation
    ) -> Equation:
        equation = kind(change(pattern, self._dynamics.update), right, evaluate=False)
        equation._source = self
        return equation

    def _blocks(
        self, patterns: Sequence[Pattern], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        """The equations of these patterns, the flux if asked for, and what defines their symbols.

        ``weights`` are the `factors` as they are to be shown; `_page` lists any names among them.
        """
        update, each = self._dynamics.update, counted("deriving the equations", patterns)
        lines = [Line(change(p, update), self._shown_change(p, weights)) for p in each]
        fluxes = self._flux_lines(lambda terms: self._sum(terms, weights)) if flux else []
        return [
            Block("", lines),
            Block("The net flux along the field is", fluxes),
            Block("where", self._definitions(lines + fluxes)),
        ]

    def _shown_change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The right side of a pattern's equation, in print."""
        return self._sum(balance(self._dynamics, pattern), weights)

    def _shown(self, pattern: Pattern) -> sympy.Expr:
        """What stands for P(pattern) in print."""
        return self._probability(pattern)

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        """The meaning of the abbreviations that `_shown` has put into these lines."""
        return []

    @property
    def _title(self) -> str:
        model = repr(self.model).removesuffix("()")
        return f"{self._kind} {self._cluster}-cluster equations of {model}"

    @property
    def _reciprocals(self) -> dict[sympy.Symbol, sympy.Symbol]:
        return {sympy.Symbol(a): sympy.Symbol(b) for a, b in self.model._reciprocals.items()}

    def _latex_notation(self, notebook: bool = False) -> LatexNotation:
        names = [*self.model.parameters, *map(str, self._densities)]
        per_site = (k for k, value in self.model.parameters.items() if isinstance(value, PerSite))
        return LatexNotation(self._densities, names, self._reciprocals, notebook, per_site)

    def _reciprocal_definitions(self, blocks: Sequence[Block]) -> list[Block]:
        """The meaning of each reciprocal that LaTeX uses in these blocks."""
        rights = [line.right for block in blocks for line in block.lines]
        lines = [
            Line(new, 1 / old)
            for old, new in self._reciprocals.items()
            if any(right.has(old) for right in rights)
        ]
        return [Block("with", lines)] if lines else []

    def _chosen(self, pattern: str | None) -> list[Pattern]:
        """The patterns to print: the one that is asked for, or all."""
        if pattern is not None:
            return [self._find(pattern)]
        self._require_writable()
        return list(self._patterns)

    def _require_writable(self) -> None:
        """Refuse to write out all equations if that would take more than a few minutes."""
        dynamics, terms = self._dynamics, 0
        shapes = [rectangle(self._cluster.sites, self.model.lanes)] if self.model.lanes else None
        for shape in shapes or self._cluster.shapes if dynamics.width == 1 else ():
            for placed in placements(dynamics, shape):
                terms += 2 * dynamics.states ** len(set(shape) - dict(placed.before).keys())
        if terms > (most := MAX_TERMS[1 if dynamics.on_chain else 2]):
            raise TooLargeError(
                f"the {self._cluster}-cluster equations have about {terms:,} terms, and the limit "
                f"for writing them all is {most:,}: take a smaller cluster, or one pattern"
            )

    def _page(self, patterns: Sequence[Pattern], flux: bool, named_rates: bool) -> list[Block]:
        """`_blocks`, with a crystal's legend before them and any named rates after them."""
        weights, names = self._named_factors() if named_rates else (self._factors, [])
        blocks = self._blocks(patterns, flux, weights)
        used = set().union(*(line.right.free_symbols for b in blocks for line in b.lines if names))
        blocks.append(Block("The rates are", [line for line in names if line.left in used]))
        return legend(self._dynamics) + [block for block in blocks if block.lines]

    def _preview(self) -> list[Block]:
        """As many equations as a screen can take."""
        patterns: list[Pattern] = []
        terms = 0
        for pattern in self._patterns:
            terms += len(balance(self._dynamics, pattern)) + 1
            if patterns and terms > _PREVIEW_TERMS:
                break
            patterns.append(pattern)
        return self._excerpt(patterns)

    def _excerpt(self, patterns: Sequence[Pattern], flux: bool = True) -> list[Block]:
        """The equations of these patterns, and a note if there are more."""
        note = f"These are {len(patterns)} of {len(self)} equations; text() and latex() give all."
        return self._page(patterns, flux, False) + [Block(note, [])] * (len(patterns) < len(self))

    def _named_factors(self) -> tuple[list[sympy.Expr], list[Line]]:
        """The factors with a name for each rate that is a formula, and what the names mean."""
        stem = unused_stem("wkr", self.model.parameters)
        named_as: dict[sympy.Expr, sympy.Expr] = {}
        names: list[Line] = []
        for rate, written in dict(zip(self._dynamics.rates, self._factors, strict=False)).items():
            if named := self._worth_naming(rate):
                names.append(Line(sympy.Symbol(f"{stem}_{len(names) + 1}"), written))
            named_as[rate] = names[-1].left if named else written
        weights = [named_as[rate] for rate in self._dynamics.rates]
        groups = self._dynamics.rate_groups if self._dynamics.update == "parallel" else ()
        return weights + [1 - sum(named_as[rate] for rate in rates) for rates, _ in groups], names

    def _worth_naming(self, rate: sympy.Expr) -> bool:
        return not rate.is_Atom

    def _sum(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """A balance as it is printed. In a long one, the terms are collected by their rate."""
        if len(terms) < _COLLECT_FROM:
            return expression(terms, weights, self._shown)
        by_rate = defaultdict(list)
        for (weight, pattern), count in terms.items():
            by_rate[sympy.Mul(*(weights[k] for k in weight))].append(count * self._shown(pattern))
        return sympy.Add(*(rate * sympy.Add(*parts) for rate, parts in by_rate.items()))

    def _flux_lines(self, written: Callable[[Balance], sympy.Expr]) -> list[Line]:
        """The lines F = ..., or F_1, F_2, ... by species; ``written`` turns a balance to SymPy."""
        stem = unused_stem("Fj", self.model.parameters)
        lines = []
        for species in range(1, self._dynamics.states):
            net = defaultdict(int, transport(self._dynamics, species, +1))
            for term, count in transport(self._dynamics, species, -1).items():
                net[term] -= count
            name = stem if self._dynamics.states == 2 else f"{stem}_{species}"
            lines.append(Line(sympy.Symbol(name), self._for_one_site(written(net))))
        return lines

    def _flux(self, direction: int) -> list[sympy.Expr]:
        """Each species' flux along the field (``direction`` +1) or against it (-1)."""
        species = range(1, self._dynamics.states)
        terms = (transport(self._dynamics, s, direction) for s in species)
        return [self._for_one_site(self._expression(each)) for each in terms]

    def _for_one_site(self, per_cell: sympy.Expr) -> sympy.Expr:
        sites = len(self._dynamics.lattice.cell)
        return per_cell if sites == 1 else per_cell / sites

    def _expression(self, terms: Balance) -> sympy.Expr:
        return expression(terms, self._factors, self._probability)

    def _find(self, text: str) -> Pattern:
        """The pattern that the text names, which must have an equation here."""
        try:
            pattern, *others = patterns_called(text, self._dynamics.states, self._dynamics.lattice)
        except InputError as error:
            raise NoSuchEquation(str(error)) from None
        if others or pattern not in self._patterns:
            names = list(map(format_pattern, self._patterns))
            listed = ", ".join(names[:8] + ["..."] * (len(names) > 8)) or "none"
            raise NoSuchEquation(f"there is no equation for {text!r}; the patterns are: {listed}")
        return pattern
