"""Many rates that differ only in their numbers and names, as one formula of arrays.

A crystal has a rate for each bond and each count of neighbours, and JAX would compile them one by
one. But min(1, exp((E/2 - 4J) / T)) and min(1, exp((E + 8J) / T)) are both min(1, exp(x0 / x1)),
where each x is a weighted sum of the parameters.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy


class Family(NamedTuple):
    """Rates that share one formula in x0, x1, ..., each a weighted sum of the parameters."""

    formula: sympy.Expr
    members: list[int]
    """The indices of its rates."""
    weights: np.ndarray
    """``[x, member, parameter]``; the last parameter is the number 1."""

    def arguments(self, parameters: Any, xp: Any) -> Mapping[str, Any]:
        """Each x as ``[member, ...]``, from ``[parameter, ...]``. Here 0 × infinity is 0."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (parameters.ndim - 1))
        sums = (weights * xp.where(weights == 0, 0.0, parameters)).sum(2)
        return {f"x{k}": sums[k] for k in range(len(weights))}


@functools.lru_cache(maxsize=64)
def families(rates: tuple[sympy.Expr, ...]) -> tuple[list[str], list[Family]]:
    """The names of the parameters, and the rates grouped by their formulas."""
    symbols = sorted(set().union(*(rate.free_symbols for rate in rates)), key=str)
    found = defaultdict(list)
    for k, rate in enumerate(rates):
        sums: dict[sympy.Expr, int] = {}
        formula = _with_arguments(rate, sums, in_exponent=False)
        parts = (each.as_coefficients_dict() for each in sums)
        found[formula].append((k, [[float(each[x]) for x in (*symbols, 1)] for each in parts]))
    listed = []
    for formula, alike in found.items():
        members, weights = zip(*alike, strict=True)
        shape = len(members), -1, len(symbols) + 1
        listed.append(Family(formula, list(members), np.reshape(weights, shape).swapaxes(0, 1)))
    return [symbol.name for symbol in symbols], listed


def _with_arguments(term: sympy.Expr, sums: dict[sympy.Expr, int], in_exponent: bool) -> sympy.Expr:
    """The term with a symbol x for each parameter, or in an exponent for each linear sum.

    ``sums`` collects what each x stands for, with its number.
    """
    if term.is_number:
        return term
    parts = term.as_coefficients_dict()
    if term.is_Symbol or (in_exponent and all(part.is_Symbol or part == 1 for part in parts)):
        # One x for each, as the limit of a/T + b/T needs to know that the denominators are equal.
        return sympy.Symbol(f"x{sums.setdefault(term, len(sums))}")
    inside = in_exponent or isinstance(term, sympy.exp)
    arguments = list(term.args)
    if inside and term.is_Mul and arguments[0].is_Number and arguments[1].is_Symbol:
        arguments[:2] = [arguments[0] * arguments[1]]
    arguments = [_with_arguments(argument, sums, inside) for argument in arguments]
    if isinstance(term, sympy.Min | sympy.Max):
        return term.func(*arguments, evaluate=False)
    return term.func(*arguments)
