"""The one crossing from SymPy to JAX.

Each side of a closed equation, gain or loss, is a sum of products of powers. The logarithm of such
a product is linear in the logarithms of its symbols, so a whole system lowers to one matrix product
and one log-sum-exp. That compiles in the same short time for ten terms or ten thousand, which the
same expressions lambdified term by term do not, and it cannot underflow.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.errors import InputError
from klsmft.numerics.logspace import NEVER, log_sum


def lambdify_logs(
    symbols: Sequence[sympy.Symbol], sums: Sequence[sympy.Expr]
) -> Callable[[Array], Array]:
    """A function from the logarithms of the symbols to the logarithms of the sums.

    >>> x, y = sympy.symbols("x y")
    >>> function = lambdify_logs([x, y], [2 * x**2 / y + y])
    >>> print(jnp.exp(function(jnp.log(jnp.array([3.0, 2.0])))).round(12))
    [11.]
    """
    place = {symbol: index for index, symbol in enumerate(symbols)}
    terms = [_terms(expression) for expression in sums]
    products = {product: None for row in terms for product in row}
    index_of = {product: index for index, product in enumerate(products)}
    used = set().union(*(product.free_symbols for product in products))
    if missing := sorted(map(str, used - place.keys())):
        raise InputError(f"the system is not closed: it has no value for {', '.join(missing)}")

    powers = np.zeros((max(len(products), 1), len(symbols)))
    for product, index in index_of.items():
        for symbol, power in product.as_powers_dict().items():
            if symbol != 1:
                powers[index, place[symbol]] = power

    slots = (len(sums), max([1, *map(len, terms)]))
    which, log_counts = np.zeros(slots, dtype=np.int32), np.full(slots, NEVER)
    for line, row in enumerate(terms):
        which[line, : len(row)] = [index_of[product] for product in row]
        log_counts[line, : len(row)] = np.log([float(count) for count in row.values()])

    def evaluate(logs: Array) -> Array:
        if slots[1] == 1:  # nothing to add up
            return jnp.dot(powers[which[:, 0]], logs) + log_counts[:, 0]
        return log_sum(jnp.dot(powers, logs)[which] + log_counts)

    return evaluate


def _terms(expression: sympy.Expr) -> dict[sympy.Expr, sympy.Number]:
    """``{product: coefficient}``; multiplying out is needed only where a rule has wildcards."""
    if any(term.has(sympy.Add) for term in sympy.Add.make_args(expression)):
        expression = sympy.expand_mul(expression)
    return {product: count for product, count in expression.as_coefficients_dict().items() if count}
