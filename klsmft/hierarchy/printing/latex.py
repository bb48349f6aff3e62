r"""The paper's notation: P_4(0,1,1,0) and \min[1, e^{-\beta(E+4J)}]."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy

from klsmft.hierarchy.printing import letters
from klsmft.hierarchy.printing.blocks import Label
from klsmft.hierarchy.printing.boxes import Box, joined, row
from klsmft.hierarchy.printing.notation import Notation
from klsmft.hierarchy.symbols import AtSite, PatternProbability, PatternSymbol

_WIDEST_EXPONENT = 12
_FUNCTION_WIDTH = 2.2


class LatexNotation(Notation):
    """LaTeX that needs only amsmath; or for a ``notebook``, that MathJax and KaTeX read.

    ``reciprocals`` maps a parameter to the symbol for its inverse in an exponent, as T to β.
    ``names`` lists all parameters, so that no two are written alike. Those in ``per_site`` take a
    site as a subscript, so a parameter q_0 beside a `PerSite` q is spelled out.
    """

    plus = Box(" + ", 1.23, at_start=Box("+ ", 1.23))
    minus = Box(" - ", 1.23, at_start=Box("- ", 1.23))
    times = Box(r"\,", 0.17, at_start=Box(r"\quad\times ", 2.23))
    over = Box("/", 0.5, at_start=Box(r"\quad/", 1.5))
    comma = row(Box(",", 0.45), Box(" ", at_start=Box(r"\quad ", 1)))
    negative = Box("-", 1.23)

    def __init__(
        self,
        densities: Iterable[sympy.Symbol] = (),
        names: Iterable[str] = (),
        reciprocals: Mapping[sympy.Symbol, sympy.Symbol] | None = None,
        notebook: bool = False,
        per_site: Iterable[str] = (),
    ) -> None:
        super().__init__(densities)
        self._notebook = notebook
        if notebook:  # KaTeX expands only 1,000 macros, and each \, takes three
            self.times = replace(self.times, source=r"\mkern3mu ")
        # Of names that would look alike, such as β and beta, the shortest keeps its look.
        ordered = sorted(names, key=lambda name: (len(name), name))
        written = {name: letters.symbol(name).source for name in ordered}
        owners = {source: name for name, source in reversed(written.items())}
        self._ambiguous = written.keys() - owners.values()
        by_site = {letters.symbol(name).source for name in per_site}
        for name in written:
            stem, index = letters.stem_and_index(name)
            if index.isdigit() and letters.symbol(stem).source in by_site:
                self._ambiguous.add(name)
        self._euler = r"\mathrm{e}" if "e" in written else "e"
        self._reciprocals = dict(reciprocals or {})
        self._in_exponent = False
        self._exponents = copy.copy(self)
        self._exponents._move_to_exponent(words=any(r"\mathrm" in source for source in owners))

    def _move_to_exponent(self, words: bool) -> None:
        """An exponent has no fraction bars, nor space between factors that are single letters."""
        self._in_exponent, self._exponents, self._boxes = True, self, {}
        if not words:
            self.times = replace(self.times, source="")

    def bracket(self, inside: Box, marks: str = "()") -> Box:
        left, right = marks[0], marks[1]
        parts = (Box(rf"\Bigl{left}", 0.8), inside, Box(rf"\Bigr{right}", 0.8))
        if inside.tall:
            return Box(rf"\left{left}{inside.source}\right{right}", inside.width + 2.2, True, parts)
        return Box(f"{left}{inside.source}{right}", inside.width + 0.8, False, parts)

    def fraction(self, top: list[Box], bottom: list[Box]) -> Box:
        in_line = super().fraction(top, bottom)
        if self._in_exponent:
            return in_line
        above, below = (_bare(side) or joined(self.times, side) for side in (top, bottom))
        source = rf"\frac{{{above.source}}}{{{below.source}}}"
        return Box(source, max(above.width, below.width) + 0.25, True, (in_line,))

    def power(self, base: Box, exponent: sympy.Expr) -> Box:
        raised = self._exponents.box(exponent)
        if raised.width > _WIDEST_EXPONENT:
            return row(base, Box(r"\mathbin{\hat{\ }}", 1), self._tight(exponent))
        return row(base, Box(f"^{{{raised.source}}}", raised.width + 0.05))

    def function(self, name: str, arguments: Iterable[Box]) -> Box:
        inside = joined(self.comma, arguments)
        if name == "sqrt":
            as_power = (self.bracket(inside), Box("^{1/2}", 1.3))
            return Box(rf"\sqrt{{{inside.source}}}", inside.width + 1.1, inside.tall, as_power)
        brackets = self.bracket(inside, "[]" if name in ("min", "max") else "()")
        return row(Box("\\" + name, _FUNCTION_WIDTH), brackets)

    def number(self, text: str) -> Box:
        digits, _, exponent = text.partition("e")
        if not exponent:
            return Box(digits, 0.5 * len(digits))
        return Box(rf"{digits} \times 10^{{{int(exponent)}}}", 0.5 * len(text) + 2)

    def emptyPrinter(self, expression: sympy.Expr) -> Box:
        return Box(sympy.latex(expression), 0.6 * len(str(expression)))

    def _print_Symbol(self, symbol: sympy.Symbol) -> Box:
        write = letters.literal if symbol.name in self._ambiguous else letters.symbol
        return write(symbol.name, self._notebook)

    def _print_AtSite(self, symbol: AtSite) -> Box:
        name, _, site = symbol.name.removesuffix("]").partition("[")
        stem = self.box(sympy.Symbol(name))
        width = stem.width + 0.55 * len(site)
        if letters.stem_and_index(name)[1] and name not in self._ambiguous:
            # The site joins the subscript after a comma, or k_1 at site 0 would read as k_10.
            return Box(f"{stem.source.removesuffix('}')},{site}}}", width + 0.3)
        return Box(f"{{{stem.source}}}_{{{site}}}", width)

    def _print_Label(self, label: Label) -> Box:
        return Box(label.latex, 0.6 * len(label.name) + 0.4)

    def _print_PatternSymbol(self, symbol: PatternSymbol) -> Box:
        change = 0 if isinstance(symbol, PatternProbability) else 0.9  # the width of d/dt or Δ
        if "=" in symbol.text:
            return Box(symbol._latex(self), 1.6 + 0.56 * len(symbol.text) + change)
        rows = symbol.text.split("/")
        inside = 0.95 * len(rows[0]) + 0.4 if len(rows) == 1 else 0.7 * len(rows[0]) + 2.2
        subscript = sum(0.4 if c.isalnum() or c == "," else 0.65 for c in symbol.subscript) + 0.05
        return Box(symbol._latex(self), 0.65 + subscript + inside + change, len(rows) > 1)

    def _print_exp(self, call: sympy.exp) -> Box:
        shorthand = {1 / old: new for old, new in self._reciprocals.items()}
        exponent = call.args[0].xreplace(shorthand)
        raised = self._exponents.box(exponent)
        in_line = self.function("exp", [self.box(exponent)])
        if raised.width > _WIDEST_EXPONENT or self._in_exponent:
            return in_line
        # Scripts are at most 0.82 as wide as the same letters in the line.
        source = f"{self._euler}^{{{raised.source}}}"
        return Box(source, 0.55 + 0.82 * raised.width, parts=(in_line,))

    def _factor_order(self, factor: sympy.Expr) -> Any:
        rank, name = super()._factor_order(factor)
        return rank, factor not in self._reciprocals.values(), name


def _bare(side: list[Box]) -> Box | None:
    """The sum without its brackets, if it is a whole numerator or denominator; otherwise None."""
    parts = side[0].parts
    bracketed = len(side) == 1 and len(parts) == 3 and parts[0].source == r"\Bigl("
    return parts[1] if bracketed else None
