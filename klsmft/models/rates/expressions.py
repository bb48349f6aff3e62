"""A small parser from a rate as typed to a SymPy expression.

SymPy's own parser evaluates its input as Python, and takes ``E``, ``I``, ``N``, ``S`` and ``beta``
for its own objects. Here every name is a parameter, unless a bracket follows it.
"""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from klsmft.errors import InputError, TooLargeError, unknown_name

MAX_LENGTH = 1000
MAX_NESTING = 20

Numbers = tuple[tuple[str, float], ...]
"""Names with their values."""

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class tanh(sympy.tanh):
    """tanh that never asks if it is real: SymPy can take minutes on that, and nothing needs it."""

    def _eval_is_real(self) -> None:
        return None

    _eval_is_finite = _eval_is_real


def exponential(exponent: sympy.Expr) -> sympy.Expr:
    """exp(exponent) in one piece: SymPy would split exp(x - 800.5) into an underflow and exp(x)."""
    constant, rest = exponent.as_coeff_Add()
    if rest == 0 or abs(constant) > 1e15:
        return sympy.exp(_large_as_floats(exponent))
    exact = sympy.Rational(repr(float(constant)))
    return sympy.exp(
        exact.limit_denominator(int(1e15 / max(abs(constant), 1))) + _large_as_floats(rest)
    )


_ONE_ARGUMENT: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    "exp": exponential,
    "log": sympy.log,
    "ln": sympy.log,
    "log2": lambda x: sympy.log(x) / sympy.log(2),
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "abs": lambda x: sympy.Max(x, -x, evaluate=x.is_number),
    "sinh": lambda x: (exponential(x) - exponential(-x)) / 2,
    "cosh": lambda x: (exponential(x) + exponential(-x)) / 2,
    "sqrt": sympy.sqrt,
    "tanh": tanh,
}
_SEVERAL_ARGUMENTS = {"min": sympy.Min, "max": sympy.Max}
FUNCTIONS = (*_ONE_ARGUMENT, *_SEVERAL_ARGUMENTS)


def clean_name(name: str) -> str:
    """A parameter's name, with accents composed so that equal-looking names are equal."""
    cleaned = unicodedata.normalize("NFC", name.strip()) if isinstance(name, str) else ""
    if not NAME.fullmatch(cleaned):
        raise InputError(
            f"{name!r} cannot name a parameter: use letters, digits and _, and no digit first"
        )
    return cleaned


def names_in(rate: sympy.Expr) -> list[str]:
    """The names of the parameters that a rate uses, sorted."""
    return sorted(symbol.name for symbol in rate.free_symbols)


def spelled_as(name: str, known: Collection[str]) -> str:
    """The known name that differs at most in the variants of letters, as µ from μ or ϵ from ε."""
    if name in known or len(known) > 1000:
        return name
    return next((other for other in known if _plain(other) == _plain(name)), name)


@lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    """The name with the standard variant of each letter. Superscripts stay: q² is not q2."""
    return "".join(
        unicodedata.normalize("NFKC", c) if unicodedata.category(c) in ("Ll", "Lu") else c
        for c in unicodedata.normalize("NFC", name)
    )


def respelled(text: str, known: dict[str, None]) -> str:
    """The text of a rate, with each name as `spelled_as` gives it. New names join ``known``."""

    def one(found: re.Match[str]) -> str:
        known[name := spelled_as(found[0], known)] = None
        return name

    return text if len(text) > MAX_LENGTH else NAME.sub(one, unicodedata.normalize("NFC", text))


def with_numbers(text: str, numbers: Mapping[Any, str]) -> str:
    """The text of a rate, with numbers in place of some names.

    >>> with_numbers("1e-3 * e + exp(a)", {"a": "0", "e": "1"})
    '1e-3 *  1  + exp( 0 )'
    """
    return _TOKEN.sub(lambda x: f" {numbers[x[0]]} " if x[0] in numbers else x[0], text)


class _Printer(StrPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_LatticeOp(self, call: sympy.Expr) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"


def format_expression(rate: sympy.Expr) -> str:
    """Text that `parse_expression` reads back as the same rate.

    >>> format_expression(parse_expression("min(1, exp(-(2 - 2) * J + 0.1 * E))"))
    'min(1, exp(0.1*E))'
    """
    return str(_Printer().doprint(rate))


@lru_cache(maxsize=1 << 15)
def parse_expression(text: str, compared: Numbers = ()) -> sympy.Expr:
    """Read arithmetic, ``^`` or ``**``, and functions such as exp, log, min and max.

    The names in ``compared`` have those values within a comparison, and are symbols elsewhere.

    >>> parse_expression("lambda / 2 * exp(-E^2)")
    lambda*exp(-E**2)/2
    """
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"the rate has {len(text)} characters, and the limit is {MAX_LENGTH}")
    tokens = _TOKEN.findall(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY))
    parser = _Parser(tokens, compared)
    expression = parser.comparison()
    parser.expect("")
    # SymPy would print exp(1) as E, which is a parameter here.
    return expression.xreplace({sympy.E: sympy.Float(math.e, 17)})


@lru_cache(maxsize=1 << 14)
def with_values_in(rate: sympy.Expr, values: Numbers) -> sympy.Expr:
    """The rate with numbers in place of some names, which must leave it finite."""
    numbers = {sympy.Symbol(name): exact_if_whole(value) for name, value in values}
    try:
        return _checked(substituted(rate, numbers))
    except (ValueError, TypeError):  # Min and Max refuse what is not comparable
        given = ", ".join(f"{k} = {v:g}" for k, v in values if rate.has(sympy.Symbol(k)))
        raise InputError(f"the rate is not a finite real number where {given}") from None


def substituted(term: sympy.Expr, numbers: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """As SymPy's ``subs``, but exponentials stay in one piece, and large powers become floats."""
    if not term.args or not term.has(*numbers):
        return numbers.get(term, term)
    arguments = [substituted(argument, numbers) for argument in term.args]
    if isinstance(term, sympy.exp):
        return exponential(*arguments)
    if isinstance(term, sympy.Min | sympy.Max):
        return term.func(*arguments, evaluate=all(each.is_number for each in arguments))
    if term.is_Pow and arguments[1].is_Integer and abs(arguments[1]) > 100:
        arguments[1] = sympy.Float(arguments[1])  # or it is worked out to the last digit
    return term.func(*arguments)


def exact_if_whole(value: float) -> sympy.Expr:
    """A SymPy number; an integer if the value is whole, so that a factor of 0 or 1 drops out."""
    return sympy.Integer(value) if value.is_integer() and abs(value) < 1e15 else sympy.Float(value)


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[str], compared: Numbers) -> None:
        self.tokens, self.compared = ["", *reversed(tokens)], compared
        self.depth = 0

    def accept(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        found = self.tokens[-1]
        if self.accept(wanted) is None:
            if not found:
                raise InputError(f"the rate ends where {wanted!r} should follow")
            hint = "write a product with *" if found == "(" or found[0].isalnum() else ""
            hint = "write decimals with a point, and two rates as a list" if found == "," else hint
            hint = "write a condition as a factor, as in (a > 0) * q" if found == "if" else hint
            hint = "compare with ==" if found == "=" else hint
            raise InputError(f"unexpected {found!r} in the rate" + (hint and f": {hint}"))

    def comparison(self) -> sympy.Expr:
        """1 where it holds and 0 where not. A chain such as 1 <= a < 3 must hold throughout."""
        left, verdicts = self.sum(), []
        while sign := self.accept(*_COMPARISONS):
            left, right = (with_values_in(side, self.compared) for side in (left, self.sum()))
            if names := sorted(map(str, left.free_symbols | right.free_symbols)):
                raise InputError(
                    f"only numbers and sites can be compared, and {names[0]} is neither"
                )
            verdicts.append(_COMPARISONS[sign](float(left), float(right)))
            left = right
        return sympy.Integer(all(verdicts)) if verdicts else left

    def sum(self) -> sympy.Expr:
        value = self.product()
        while sign := self.accept("+", "-"):
            term = self.product()
            value = _checked(value + term if sign == "+" else value - term)
        return value

    def product(self) -> sympy.Expr:
        value = self.signed()
        while sign := self.accept("*", "/"):
            factor = self.signed()
            value = _checked(value * factor if sign == "*" else value / factor)
        return value

    def signed(self) -> sympy.Expr:
        if self.depth > MAX_NESTING:
            raise TooLargeError(f"the rate is nested more than {MAX_NESTING} deep")
        self.depth += 1
        if sign := self.accept("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.accept("^", "**"):
                value = value ** _large_as_floats(self.signed())
        self.depth -= 1
        return _checked(value)

    def atom(self) -> sympy.Expr:
        token = self.tokens[-1]
        if not token:
            raise InputError("the rate ends where a number or a name should follow")
        self.tokens.pop()
        if token == "(":
            value = self.comparison()
            self.expect(")")
            return value
        if _NUMBER.fullmatch(token):
            return _number(token)
        if NAME.fullmatch(token):
            return self.call(token) if self.accept("(") else sympy.Symbol(token)
        raise InputError(f"unexpected {token!r} in the rate")

    def call(self, name: str) -> sympy.Expr:
        if name not in FUNCTIONS:
            if len(name) == 1:
                raise InputError(f"unknown function {name!r}: write a product with *")
            if name[-1].isdigit() or hasattr(math, name) or hasattr(sympy.functions, name):
                # This is a real function and no typo, so a similar name would be a bad suggestion.
                raise InputError(f"unknown function {name!r:.40} (known: {', '.join(FUNCTIONS)})")
            raise unknown_name("function", name, FUNCTIONS)
        arguments = [self.comparison()]
        while self.accept(","):
            arguments.append(self.comparison())
        self.expect(")")
        if name in _ONE_ARGUMENT:
            if len(arguments) != 1:
                raise InputError(f"{name} takes one argument, got {len(arguments)}")
            return _ONE_ARGUMENT[name](arguments[0])
        if len(arguments) < 2:
            raise InputError(f"{name} takes at least two arguments")
        # Trying to order symbolic arguments is slow, and tells nothing.
        numeric = all(argument.is_number for argument in arguments)
        return _SEVERAL_ARGUMENTS[name](*arguments, evaluate=numeric)


def _number(token: str) -> sympy.Expr:
    value = float(token)
    if token.isdigit() and value < 1e15:
        return sympy.Integer(int(token))
    return sympy.Float(value)


def _large_as_floats(exponent: sympy.Expr) -> sympy.Expr:
    """Large exponents as floats: SymPy would work out 9^9^9 to the last digit."""
    large = {n: sympy.Float(n) for n in exponent.atoms(sympy.Rational) if max(abs(n.p), n.q) > 100}
    return exponent.xreplace(large)


def _checked(value: sympy.Expr) -> sympy.Expr:
    """Refuse a value that is not finite and real, and turn unwieldy exact numbers into floats.

    It is called at every step, since SymPy never finishes with a tower such as exp(exp(exp(20))).
    """
    approximate = value.evalf(17) if value.is_number else None
    if value.has(sympy.zoo, sympy.nan, sympy.I) or not (
        approximate is None or approximate.is_Number
    ):
        raise InputError("the rate is not a finite real number")
    if approximate is not None and (value.count_ops() > 4 or not math.isfinite(approximate)):
        value = approximate
    if any(not math.isfinite(float(number)) for number in value.atoms(sympy.Number)):
        raise InputError("the rate contains a number beyond 1e308")
    long = {n: sympy.Float(n) for n in value.atoms(sympy.Rational) if max(abs(n.p), n.q) > 1e15}
    return value.xreplace(long)
