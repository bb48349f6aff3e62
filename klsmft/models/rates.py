"""From symbolic rates to numbers, in NumPy or ``jax.numpy`` (passed in as ``xp``).

Boltzmann factors are kept as logarithms for as long as possible. That keeps
``min(1, exp(-x/T))`` and its derivative finite at any x, and gives the limits their meaning: in an
exponent 0/0 is 0, so that a move which costs nothing keeps its rate as T → 0.

At a tie of ``min`` or ``max``, JAX returns the mean of the two one-sided derivatives.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

VANISHING = 1e-100
"""Stands in for an exact zero whose logarithm is needed; derivatives pass through it."""

Values = Mapping[str, Any]


def evaluate_rates(rates: Sequence[sympy.Expr], values: Values, xp: Any = np) -> Any:
    """The rates on a last axis, after the broadcast axes of the parameter values."""
    with np.errstate(all="ignore"):
        return _stack([_value(rate, values, xp) for rate in rates], values, xp)


def evaluate_log_rates(rates: Sequence[sympy.Expr], values: Values, xp: Any = np) -> Any:
    """Their logarithms, exact even where the rate itself underflows."""
    with np.errstate(all="ignore"):
        return _stack([_log(rate, values, xp) for rate in rates], values, xp)


def lifted(value: Any, xp: Any) -> Any:
    """``value`` with exact zeros raised to `VANISHING`.

    First derivatives survive that, but second ones drown in the round-off of 1 / value². The term
    0 × value^(3/2) makes them NaN there, rather than leave them to be wrong.
    """
    zero = value == 0
    return value + xp.where(zero, VANISHING + 0 * xp.where(zero, value, 1.0) ** 1.5, 0.0)


def _stack(columns: list[Any], values: Values, xp: Any) -> Any:
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    return xp.stack([xp.broadcast_to(column, shape) for column in columns], axis=-1)


def _value(term: sympy.Expr, values: Values, xp: Any) -> Any:
    if term.is_number:
        return np.float64(term)
    if term.is_Symbol:
        return xp.asarray(values[term.name], dtype=xp.float64)
    if _is_boltzmann(term):
        return xp.exp(_log(term, values, xp))
    if term.is_Pow and term.exp.is_Integer:
        return _value(term.base, values, xp) ** int(term.exp)
    arguments = [_value(argument, values, xp) for argument in term.args]
    if isinstance(term, sympy.log | sympy.tanh):
        return getattr(xp, type(term).__name__)(*arguments)
    combine = {
        sympy.Add: xp.add,
        sympy.Mul: xp.multiply,
        sympy.Pow: xp.power,
        sympy.Min: xp.minimum,
        sympy.Max: xp.maximum,
    }
    return functools.reduce(combine[type(term)], arguments)


def _is_boltzmann(term: sympy.Expr) -> bool:
    """Whether the term is built from exponentials and positive numbers alone."""
    if term.is_number:
        return bool(term > 0)
    if term.is_Pow:
        return _is_boltzmann(term.base)
    if isinstance(term, sympy.Add | sympy.Mul | sympy.Min | sympy.Max):
        return all(map(_is_boltzmann, term.args))
    return isinstance(term, sympy.exp)


def _log(term: sympy.Expr, values: Values, xp: Any) -> Any:
    if term.is_number and term > 0:
        return np.float64(sympy.log(term))
    if not _is_boltzmann(term):
        if term.is_Mul and any(map(_is_boltzmann, term.args)):
            factors, others = sympy.utilities.sift(term.args, _is_boltzmann, binary=True)
            return sum(_log(part, values, xp) for part in [*factors, sympy.Mul(*others)])
        backend = np if term.is_number else xp
        return backend.log(lifted(_value(term, values, xp), backend))
    if isinstance(term, sympy.exp):
        return _exponent(term.args[0], values, xp)
    if term.is_Pow:
        return _value(term.exp, values, xp) * _log(term.base, values, xp)
    combine = {
        sympy.Add: xp.logaddexp,
        sympy.Mul: xp.add,
        sympy.Min: xp.minimum,
        sympy.Max: xp.maximum,
    }
    return functools.reduce(combine[type(term)], [_log(part, values, xp) for part in term.args])


def _exponent(term: sympy.Expr, values: Values, xp: Any) -> Any:
    """A sum, with the terms over each denominator taken together: in a - b/T, a outlives T = 0."""
    parts = sympy.utilities.sift(sympy.Add.make_args(term), _denominator).values()
    return functools.reduce(xp.add, [_quotient(sympy.Add(*part), values, xp) for part in parts])


def _denominator(term: sympy.Expr) -> sympy.Expr:
    return sympy.fraction(term)[1].as_coeff_Mul()[1]


def _quotient(term: sympy.Expr, values: Values, xp: Any) -> Any:
    """A quotient, taken to its limit where it is infinite, and with zero derivative there."""
    numerator, denominator = term.as_numer_denom()
    top, bottom = _value(numerator, values, xp), _value(denominator, values, xp)
    if denominator.is_number:
        return top / bottom
    singular = (bottom == 0) | xp.isinf(top)
    regular = xp.where(singular, 0.0, top) * (1 / xp.where(singular, 1.0, bottom))
    limit = xp.where(top == 0, 0.0, xp.where((top > 0) == (bottom >= 0), np.inf, -np.inf))
    undefined = xp.isnan(top) | xp.isnan(bottom) | xp.isinf(bottom)
    return xp.where(singular, xp.where(undefined, np.nan, limit), regular)
