"""From a SymPy expression to boxes: the order of terms and factors, and the plain-text notation.

SymPy's own printers give a finished string, which cannot be broken into lines, and sort factors
by type. Here a term reads as in the paper: its rate first, then its probabilities.
"""

from collections.abc import Iterable
from typing import Any

import sympy
from sympy.printing.printer import Printer

from klsmft.hierarchy.printing.blocks import Over
from klsmft.hierarchy.printing.boxes import Box, joined, row
from klsmft.hierarchy.symbols import PatternSymbol

DIGITS = 6


def _plain(text: str) -> Box:
    return Box(text, len(text))


class Notation(Printer):
    """The printer for plain text. A subclass changes the notation, and keeps the order."""

    plus = Box(" + ", 3, at_start=_plain("+ "))
    minus = Box(" - ", 3, at_start=_plain("- "))
    times = Box(" ", 1, at_start=_plain("  * "))
    over = Box("/", 1, at_start=_plain("  / "))
    comma = row(_plain(","), Box(" ", 1, at_start=_plain("  ")))
    negative = _plain("-")

    def __init__(self, densities: Iterable[sympy.Symbol] = ()) -> None:
        super().__init__()
        self._densities = frozenset(densities)
        self._boxes: dict[sympy.Expr, Box] = {}

    def box(self, expression: sympy.Expr) -> Box:
        """The printed expression."""
        if expression not in self._boxes:
            self._boxes[expression] = self._print(expression)
        return self._boxes[expression]

    def bracket(self, inside: Box) -> Box:
        return row(_plain("("), inside, _plain(")"))

    def fraction(self, top: list[Box], bottom: list[Box]) -> Box:
        below = bottom[0] if len(bottom) == 1 else self.bracket(joined(self.times, bottom))
        return row(joined(self.times, top), self.over, below)

    def power(self, base: Box, exponent: sympy.Expr) -> Box:
        return row(base, _plain("^"), self._tight(exponent))

    def function(self, name: str, arguments: Iterable[Box]) -> Box:
        return row(_plain(name), self.bracket(joined(self.comma, arguments)))

    def number(self, text: str) -> Box:
        return _plain(text)

    def emptyPrinter(self, expression: sympy.Expr) -> Box:
        return row(*map(_plain, str(expression)))

    def _print_PatternSymbol(self, symbol: PatternSymbol) -> Box:
        return _plain(symbol.name)

    def _print_Number(self, number: sympy.Number) -> Box:
        if number < 0:
            return row(self.negative, self.box(-number))
        if _is_simple_fraction(number):
            return self.fraction([self.number(str(number.p))], [self.number(str(number.q))])
        if number.is_Integer:
            return self.number(str(number))
        return self.number(f"{float(number):.{DIGITS}g}")

    def _print_Add(self, total: sympy.Add) -> Box:
        boxes: list[Box] = []
        for term in sorted(total.args, key=self._term_order):
            if not boxes:
                boxes.append(self.box(term))
            else:
                sign, factors = _signed_factors(term)
                boxes += [self.plus if sign > 0 else self.minus, self._product(factors)]
        return row(*boxes)

    def _print_Mul(self, product: sympy.Expr) -> Box:
        sign, factors = _signed_factors(product)
        return self._product(factors) if sign > 0 else row(self.negative, self._product(factors))

    def _print_Pow(self, power: sympy.Pow) -> Box:
        if _is_divisor(power):
            return self._print_Mul(power)
        if power.exp == sympy.S.Half:
            return self.function("sqrt", [self.box(power.base)])
        return self.power(self._tight(power.base), power.exp)

    def _print_Function(self, call: sympy.Expr) -> Box:
        arguments = sorted(call.args, key=self._term_order) if len(call.args) > 1 else call.args
        return self.function(type(call).__name__.lower(), map(self.box, arguments))

    _print_Min = _print_Max = _print_Function

    def _print_Exp1(self, _: sympy.Expr) -> Box:
        return self.box(sympy.exp(1, evaluate=False))

    def _print_Over(self, over: Over) -> Box:
        operator, term = over.args
        return row(self.box(operator), Box(" ", self.times.width), self._factor(term))

    def _product(self, factors: list[sympy.Expr]) -> Box:
        """The rates, and then the probabilities: each with a fraction bar of its own."""
        factors = sorted(factors, key=self._factor_order)
        groups = ([f for f in factors if self._is_state(f) == state] for state in (False, True))
        quotients = [self._quotient(group) for group in groups if group]
        if len(quotients) == 2 and not quotients[0].tall and self.over in quotients[0].parts:
            quotients[0] = self.bracket(quotients[0])
        return joined(self.times, quotients) if quotients else self.number("1")

    def _quotient(self, factors: list[sympy.Expr]) -> Box:
        top, bottom = [], []
        for factor in factors:
            if _is_simple_fraction(factor):
                top += [sympy.Integer(factor.p)] * (factor.p != 1)
                bottom.append(sympy.Integer(factor.q))
            elif _is_divisor(factor):
                bottom.append(factor.base**-factor.exp)
            else:
                top.append(factor)
        above = [self._factor(factor) for factor in top] or [self.number("1")]
        if not bottom:
            return joined(self.times, above)
        return self.fraction(above, [self._factor(factor) for factor in bottom])

    def _factor(self, factor: sympy.Expr) -> Box:
        box = self.box(factor)
        return self.bracket(box) if factor.is_Add or factor.is_Mul else box

    def _tight(self, part: sympy.Expr) -> Box:
        """A base or an exponent, in brackets unless it is one name or plain number."""
        box = self.box(part)
        bare = part.is_Symbol or (part.is_Number and box.source.replace(".", "").isdigit())
        return box if bare else self.bracket(box)

    def _is_state(self, factor: sympy.Expr) -> bool:
        """Whether a factor holds probabilities or densities, and so comes after the rates."""
        symbols = factor.free_symbols
        return isinstance(factor, Over) or any(
            isinstance(s, PatternSymbol) or s in self._densities for s in symbols
        )

    def _term_order(self, term: sympy.Expr) -> Any:
        symbols = term.free_symbols
        patterns = sorted((len(s.text), s.text) for s in symbols if isinstance(s, PatternSymbol))
        names = sorted(s.name for s in symbols)
        return patterns[::-1], names, term.sort_key()

    def _factor_order(self, factor: sympy.Expr) -> Any:
        base = factor.base if factor.is_Pow else factor
        rank = 0 if factor.is_Number else 1 if base.is_Symbol else 2 if base.is_Add else 3
        return rank + isinstance(factor, Over), self._term_order(base)


def _signed_factors(term: sympy.Expr) -> tuple[int, list[sympy.Expr]]:
    """The sign of a term and its factors, with -a - b written as -(a + b)."""
    sign, factors = 1, []
    for factor in sympy.Mul.make_args(term):
        terms = sympy.Add.make_args(factor)
        if all(part.as_coeff_Mul()[0] < 0 for part in terms):
            sign, factor = -sign, -factor
        if not (factor.is_Number and float(factor) == 1):
            factors.append(factor)
    return sign, factors


def _is_divisor(factor: sympy.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _is_simple_fraction(number: sympy.Expr) -> bool:
    return bool(number.is_Rational and 1 < number.q < 100 and abs(number.p) < 100)
