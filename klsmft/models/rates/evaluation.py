"""From symbolic rates to numbers, in NumPy or ``jax.numpy`` (passed in as ``xp``).

Boltzmann factors are kept as logarithms for as long as possible. That keeps
``min(1, exp(-x/T))`` and its derivative finite at any x, and gives the limits their meaning: in an
exponent 0/0 is 0, so that a move which costs nothing keeps its rate as T → 0.

At a tie of ``min`` or ``max``, JAX returns the mean of the two one-sided derivatives.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import sympy

from klsmft.models.rates.families import families

VANISHING = 1e-100
"""Stands in for an exact zero whose logarithm is needed; derivatives pass through it."""

_FEW = 12
"""Up to this many rates, JAX evaluates each by itself and not in `families`."""

Values = Mapping[str, Any]


class Limits(NamedTuple):
    """What to put in place of infinities, in the logarithm of a rate."""

    coldness: Any = np.inf
    """What stands for 1 / 0 in an exponent, which is 1 / T at T = 0."""
    lift: bool = False
    """Whether a factor of 0 is `lifted`."""


EXACT = Limits()

_OF_VALUES = {sympy.Add: "add", sympy.Mul: "multiply", sympy.Min: "minimum", sympy.Max: "maximum"}
_OF_LOGS = _OF_VALUES | {sympy.Add: "logaddexp", sympy.Mul: "add"}
"""The NumPy functions that combine two values, and those that combine their logarithms."""


def evaluate_rates(rates: Sequence[sympy.Expr], values: Values, xp: Any = np) -> Any:
    """The rates on a last axis, after the broadcast axes of the parameter values."""
    with np.errstate(all="ignore"):
        return _each(rates, values, xp, functools.partial(_value, xp=xp))


def evaluate_log_rates(
    rates: Sequence[sympy.Expr], values: Values, xp: Any = np, limits: Limits = EXACT
) -> Any:
    """The logarithms of `evaluate_rates`, accurate even where a rate itself underflows."""
    with np.errstate(all="ignore"):
        return _each(rates, values, xp, functools.partial(_log, xp=xp, limits=limits))


def lifted(value: Any, xp: Any) -> Any:
    """``value`` with exact zeros raised to `VANISHING`.

    First derivatives stay correct, but second ones are lost in the round-off of 1 / value². The
    term 0 × value^(3/2) makes them NaN there, so that they cannot be quietly wrong.
    """
    zero = value == 0
    return value + xp.where(zero, VANISHING + 0 * xp.where(zero, value, 1.0) ** 1.5, 0.0)


def _each(rates: Sequence[sympy.Expr], values: Values, xp: Any, evaluate: Any) -> Any:
    """Apply ``evaluate`` to each rate, and stack the results on a last axis.

    In JAX, many rates are evaluated a family at a time, which compiles far more quickly.
    """
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    if xp is np or len(rates) <= _FEW:
        return xp.stack([xp.broadcast_to(evaluate(rate, values), shape) for rate in rates], -1)
    names, alike = families(tuple(rates))
    given = [*(xp.asarray(values[name], xp.float64) for name in names), 1.0]
    parameters = xp.stack([xp.broadcast_to(value, shape) for value in given])
    found = [
        xp.broadcast_to(evaluate(f.formula, f.arguments(parameters, xp)), (len(f.members), *shape))
        for f in alike
    ]
    order = np.argsort([member for family in alike for member in family.members])
    return xp.moveaxis(xp.concatenate(found)[order], 0, -1)


def _value(term: sympy.Expr, values: Values, xp: Any) -> Any:
    if (number := _as_number(term)) is not None:
        return number
    if term.is_Symbol:
        return xp.asarray(values[term.name], dtype=xp.float64)
    if is_boltzmann(term):
        return xp.exp(_log(term, values, xp, EXACT))
    if term.is_Pow and term.exp.is_Integer:
        return _value(term.base, values, xp) ** int(term.exp)
    arguments = [_value(argument, values, xp) for argument in term.args]
    if isinstance(term, sympy.log | sympy.tanh):
        return getattr(xp, type(term).__name__)(*arguments)
    if term.is_Pow:
        return xp.power(*arguments)
    return functools.reduce(getattr(xp, _OF_VALUES[type(term)]), arguments)


@functools.lru_cache(maxsize=4096)
def is_boltzmann(term: sympy.Expr) -> bool:
    """Whether the term is built from exponentials and positive numbers alone."""
    if term.is_number:
        return bool(term > 0)
    if term.is_Pow:
        return term.base.has(sympy.exp) and is_boltzmann(term.base)  # 2^a is an ordinary power
    if isinstance(term, sympy.Add | sympy.Mul | sympy.Min | sympy.Max):
        return all(map(is_boltzmann, term.args))
    return isinstance(term, sympy.exp)


def _log(term: sympy.Expr, values: Values, xp: Any, limits: Limits) -> Any:
    """log |term|, taken through products and sums of exponentials without evaluating those."""
    if (number := _as_log(term)) is not None:
        return number
    if isinstance(term, sympy.exp):
        return sum(_quotient(*part, values, xp, limits.coldness) for part in _fractions(*term.args))

    def plainly() -> Any:
        value = _value(term, values, xp)
        value = xp.where(value < 0, -value, value)
        return xp.log(lifted(value, xp) if limits.lift else value)

    if term.is_Pow and term.base.has(sympy.exp):
        return _value(term.exp, values, xp) * _log(term.base, values, xp, limits)
    if not term.has(sympy.exp) or type(term) not in _OF_LOGS:
        return plainly()
    parts = term.args
    if term.is_Mul:
        activated, others = sympy.utilities.sift(parts, lambda x: x.has(sympy.exp), binary=True)
        parts = [*activated, sympy.Mul(*others)]
    combine = getattr(xp, _OF_LOGS[type(term)])
    logs = functools.reduce(combine, [_log(x, values, xp, limits) for x in parts])
    if term.is_Mul or is_boltzmann(term):
        return logs
    negative = functools.reduce(xp.logical_or, [xp.signbit(_value(x, values, xp)) for x in parts])
    return xp.where(negative, plainly(), logs)


# These three are cached, as SymPy is slow at them and every evaluation of a rate needs them.


@functools.lru_cache(maxsize=4096)
def _as_number(term: sympy.Expr) -> np.float64 | None:
    return np.float64(term) if term.is_number else None


@functools.lru_cache(maxsize=4096)
def _as_log(term: sympy.Expr) -> np.float64 | None:
    return np.float64(sympy.log(abs(term))) if term.is_number and term != 0 else None


@functools.lru_cache(maxsize=4096)
def _fractions(exponent: sympy.Expr) -> list[tuple[sympy.Expr, sympy.Expr]]:
    """The exponent as a sum of fractions ``(numerator, denominator)``, one per denominator.

    A single fraction for a - b/T would be (aT - b)/T, which loses a at b = T = 0.
    """
    terms = sympy.Add.make_args(exponent)
    parts = sympy.utilities.sift(terms, lambda x: sympy.fraction(x)[1].as_coeff_Mul()[1])
    return [sympy.Add(*part).as_numer_denom() for part in parts.values()]


def _quotient(
    numerator: sympy.Expr, denominator: sympy.Expr, values: Values, xp: Any, coldness: Any
) -> Any:
    """A quotient, taken to its limit where it is infinite, and with zero derivative there."""
    top, bottom = _value(numerator, values, xp), _value(denominator, values, xp)
    if denominator.is_number:
        return top / bottom
    return _limit(np, top, bottom, coldness) if xp is np else _traced_limit(top, bottom, coldness)


def _limit(xp: Any, top: Any, bottom: Any, coldness: Any) -> Any:
    """top / bottom; but ``top × coldness`` if bottom is 0 or top is infinite, with 0 / 0 = 0."""
    singular = (bottom == 0) | xp.isinf(top)
    if xp is np and not singular.any():
        return top * (1 / bottom)
    regular = xp.where(singular, 0.0, top) * (1 / xp.where(singular, 1.0, bottom))
    steep = xp.where(bottom < 0, -1, 1) * xp.where(top == 0, 0.0, coldness)
    limit = (top if xp is np else jax.lax.stop_gradient(top)) * steep
    undefined = xp.isnan(top) | xp.isnan(bottom) | xp.isinf(bottom)
    return xp.where(singular, xp.where(undefined, np.nan, limit), regular)


_traced_limit = jax.jit(functools.partial(_limit, jax.numpy))  # traced once, for all the rates
