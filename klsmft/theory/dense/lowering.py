"""The one crossing from SymPy to JAX.

Multiplied out, a closed equation is a sum of products of powers. The logarithm of such a product is
linear in the logarithms of its symbols, so a whole system lowers to one matrix product. That
compiles in the same short time for ten terms or ten thousand, which the same expressions
lambdified term by term do not, and it cannot underflow.

What cannot be multiplied out, such as 1 / (P(1) - P(11)) or min(P(10), P(00)), is a plain *factor*
of its terms. Its arguments are sums again, and are lowered in the same way.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from numbers import Rational
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.errors import InputError
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.solvers.logspace import NEVER, is_never

_CANCELLED = 1e-8
"""A sum that is this small a share of its terms has lost half its digits: too many to divide by."""

Symbols = Sequence[sympy.Symbol]
Product = frozenset[tuple[sympy.Symbol, Any]]
"""Each symbol of a term, with its power."""
Polynomial = dict[Product, Any]
"""The coefficient of each product."""


class Terms(NamedTuple):
    """The numbers ``factors * exp(logs)``."""

    logs: Array
    factors: Array | None = None
    """They may have either sign. None means that all are 1."""

    @property
    def values(self) -> Array:
        return jnp.exp(self.logs) * (1 if self.factors is None else self.factors)


def lambdify_terms(
    symbols: Symbols, sums: Sequence[sympy.Expr]
) -> tuple[np.ndarray, Callable[[Array], Terms]]:
    """Whole numbers ``[sum, term]``, and a function from the logs of the symbols to the terms.

    >>> x, y = sympy.symbols("x y")
    >>> counts, terms = lambdify_terms([x, y], [x * (x - 2 * y) / (x - y)])
    >>> print((counts @ terms(np.log([3.0, 2.0])).values).round(12))
    [-3.]
    """
    used = set().union(*(each.free_symbols for each in sums))
    if missing := sorted(map(str, used - set(symbols))):
        raise InputError(f"the system is not closed: it has no value for {', '.join(missing)}")
    factors: dict[sympy.Expr, sympy.Symbol] = {}
    rows = [_multiplied_out(each, factors) for each in sums]
    columns = {term: k for k, term in enumerate(dict.fromkeys(t for row in rows for t in row))}
    counts = np.zeros((len(sums), len(columns)))
    for line, row in zip(counts, rows, strict=True):
        line[[columns[term] for term in row]] = list(row.values())

    place = {symbol: k for k, symbol in enumerate([*symbols, *factors.values()])}
    powers, log_sizes = np.zeros((len(columns), len(place))), np.zeros(len(columns))
    for (size, product), k in columns.items():
        log_sizes[k] = np.log(size)
        for symbol, power in product:
            powers[k, place[symbol]] = power
    of_symbols, of_factors = np.hsplit(powers, [len(symbols)])
    plain = [_lambdify_factor(symbols, factor) for factor in factors]

    def terms(logs: Array) -> Terms:
        product = None
        for factor, power in zip(plain, of_factors.T.astype(int), strict=True):
            raised = jnp.stack([factor(logs) ** k for k in range(power.max() + 1)])[power]
            product = raised if product is None else product * raised
        never = jnp.dot(of_symbols > 0, is_never(logs))  # 0 / 0 is 0: nothing is there to move
        return Terms(jnp.where(never, NEVER, jnp.dot(of_symbols, logs) + log_sizes), product)

    return counts, terms


def _multiplied_out(
    expression: sympy.Expr, factors: dict[sympy.Expr, sympy.Symbol]
) -> dict[tuple[float, Product], int]:
    """The terms of the expression, as ``{(size, product): count}``.

    A part that is not a power of a symbol is replaced by a new symbol, and added to ``factors``.
    SymPy's own ``expand`` would take most of a solve's time.
    """

    @functools.cache
    def polynomial(part: sympy.Expr) -> Polynomial:
        base, power = part.as_base_exp()
        if base.is_Symbol and power.is_Number:
            return {frozenset({(base, _number(power))}): 1}
        if part.is_number:
            return {frozenset(): _number(part)}
        if part.is_Add:
            return _collected(term for each in part.args for term in polynomial(each).items())
        if part.is_Mul:
            return functools.reduce(_times, map(polynomial, part.args))
        if power.is_Integer and power > 1:
            return functools.reduce(_times, [polynomial(base)] * int(power))
        return polynomial(factors.setdefault(part, sympy.Symbol(f"factor({len(factors)})")))

    counts = {}
    for product, number in polynomial(expression).items():
        if number:
            size = 1 if isinstance(number, Rational) and number.denominator == 1 else abs(number)
            counts[float(size), product] = round(number / size)
    return counts


def _number(number: sympy.Expr) -> Any:
    """A Python number, which is exact if the SymPy one is rational."""
    if number.is_Rational:
        return number.p if number.is_Integer else Fraction(number.p, number.q)
    return float(number)


def _collected(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The sum of the numbers for each key, without the sums that are 0."""
    sums: dict[Any, Any] = {}
    for key, number in pairs:
        sums[key] = sums.get(key, 0) + number
    return {key: number for key, number in sums.items() if number}


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    """The product of two polynomials."""
    return _collected(
        (frozenset(_collected([*a, *b]).items()), x * y)
        for a, x in first.items()
        for b, y in second.items()
    )


def _lambdify_factor(symbols: Symbols, factor: sympy.Expr) -> Callable[[Array], Array]:
    """Lower a function or a power whose arguments are sums.

    A power or a log of a sum that has cancelled down to round-off is NaN.
    """
    arguments = [argument for argument in factor.args if not argument.is_number]
    counts, terms = lambdify_terms(symbols, arguments)
    names = dict(zip(arguments, sympy.symbols(f"x:{len(arguments)}"), strict=True))
    outer = factor.func(*(names.get(argument, argument) for argument in factor.args))

    def evaluate(logs: Array) -> Array:
        each = terms(logs).values
        values = counts @ each
        if isinstance(factor, sympy.Pow | sympy.log):
            values *= jnp.where(abs(values) < _CANCELLED * (abs(counts) @ abs(each)), jnp.nan, 1)
        return evaluate_rates([outer], {f"x{k}": x for k, x in enumerate(values)}, jnp)[0]

    return evaluate
