"""Coordinates in which every point is a valid, translation-invariant distribution on a chain.

Fix the m - 2 inner sites of an m-cluster. The probabilities of its two end sites form a small
table, whose row and column sums are (m - 1)-cluster probabilities. Those sums and the table's log
odds ratio, θ = log P(0u0) P(1u1) / P(0u1) P(1u0), determine it. So all clusters are built up from
the density, one level at a time, out of 2^(n-1) - 1 unconstrained numbers:

- θ = 0 at some level is the Markov closure of the level below; all zero is the random filling.
- A rare pattern is found to full relative precision, never as a difference of common ones.
- Slow modes, such as the number of domain walls, have equations of their own at low levels, in
  which the fast moves have cancelled exactly.

With more than two states a table is cut into 2 x 2 ones: one row and one column against the rest.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.numerics.logspace import NEVER, log_add, log_sum


def count_odds(states: int, n: int) -> int:
    """The number of coordinates up to level n."""
    return (states - 1) * (states ** (n - 1) - 1)


def levels_from_odds(odds: Array, log_filling: Array, n: int) -> list[Array]:
    """log P of every pattern of 0, 1, ..., n sites, each level flat and in counting order."""
    states = len(log_filling)
    levels = [jnp.zeros(1), log_filling]
    for m in range(2, n + 1):
        own = odds[count_odds(states, m - 1) : count_odds(states, m)]
        levels.append(_next_level(levels[-1], own.reshape(states - 1, states - 1, -1), m == 2))
    return levels


def odds_residual(gain: Array, loss: Array, states: int) -> Array:
    """One equation for each log odds ratio of a level, from its patterns' log gain and loss.

    Once the level below is steady, the four net changes of a table are +δ, -δ, -δ, +δ. The
    alternating sum of their log(gain / loss) therefore vanishes only if each does, and it is led by
    the rarest of the four.
    """
    gain, loss = (flow.reshape(states, -1, states) for flow in (gain, loss))

    def excess(rows: Sequence[int], columns: Sequence[int]) -> Array:
        block = list(itertools.product(rows, columns))
        gained, lost = (log_add([flow[i, :, j] for i, j in block]) for flow in (gain, loss))
        return gained - lost

    equations = []
    for i, j in itertools.product(range(states - 1), repeat=2):
        below, right = range(i + 1, states), range(j + 1, states)
        diagonal = excess([i], [j]) + excess(below, right)
        equations.append(diagonal - excess([i], right) - excess(below, [j]))
    return jnp.concatenate(equations)


def _next_level(below: Array, odds: Array, is_pair: bool) -> Array:
    """``odds[i, j, inner sites]`` splits row i and column j from those after them."""
    states = len(odds) + 1
    rows, columns = below.reshape(states, -1), below.reshape(-1, states).T
    if states == 2:
        return _two_by_two(is_pair, rows, columns, odds[0, 0]).transpose(0, 2, 1).ravel()
    table, remaining = [], list(columns)
    for i in range(states - 1):
        split, cells = jnp.stack([rows[i], log_sum(rows[i + 1 :], 0)]), []
        for j in range(states - 1):
            sums = jnp.stack([remaining[j], log_add(remaining[j + 1 :])])
            part = _two_by_two(is_pair and i == j == 0, split, sums, odds[i, j])
            cells.append(part[0, 0])
            split, remaining[j] = part[:, 1], part[1, 0]
        table.append([*cells, split[0]])
        remaining[-1] = split[1]
    return jnp.stack([jnp.stack(cells, axis=-1) for cells in [*table, remaining]]).ravel()


_SIGN = np.array([[1.0, -1.0], [-1.0, 1.0]])[:, :, None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _two_by_two(symmetric: bool, rows: Array, columns: Array, odds: Array) -> Array:
    """The logs of the tables ``[i, j, ...]`` that have these log sums and log odds ratios.

    Take any cell a, with row sum r, column sum k, neighbours b and c, opposite d, and ψ = ad / bc.
    It solves a quadratic:

        a = 2 r k / (r + k + (√D - (a - d)) / ψ),    D = (a - d)² + Q,
        Q = ψ² (b - c)² + 2ψ (r r' + k k'),

    where primes mark the other row and column. The sums give a - d and b - c. The one subtraction
    that is left is avoided by √D - x = Q / (√D + x).
    """
    r, k, psi = rows[:, None], columns[None], _SIGN * odds
    own, other = _excess_over_opposite(r, k, r, k)
    apart = jnp.maximum(own, other) + jnp.log(-jnp.expm1(-abs(own - other)))
    apart = jnp.maximum(apart, NEVER)
    mixed = np.log(2) + psi + log_add([rows.sum(0), columns.sum(0)])
    q = log_add([2 * (psi + apart[:, ::-1]), mixed])
    wide = log_add([log_add([2 * apart, q]) / 2, apart])
    return np.log(2) + r + k - log_add([r, k, jnp.where(own > other, q - wide, wide) - psi])


@_two_by_two.defjvp
def _two_by_two_derivative(
    symmetric: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Differentiate the four defining equations. Each cell yields in proportion to 1 / cell."""
    cells = _two_by_two(symmetric, *primals)
    (r, k), (dr, dk) = ((x[0][:, None], x[1][None]) for x in (primals, tangents))
    share = jnp.exp(-cells - log_sum(-cells.reshape(4, -1), 0))
    diagonal = log_add([cells, cells[::-1, ::-1]])
    own, other = (
        jnp.exp(jnp.minimum(log - diagonal, 690)) for log in _excess_over_opposite(r, k, r, k)
    )
    lean = share + share[::-1, ::-1]
    if symmetric:  # b = c always, and computing that zero would amplify round-off
        lean = lean * (_SIGN > 0)
    d_own, d_other = _excess_over_opposite(r, k, dr, dk)
    return cells, (
        _SIGN * share * tangents[2]
        + (share + share[:, ::-1]) * dr
        + (share + share[::-1]) * dk
        + lean * (own * d_own - other * d_other)
    )


def _excess_over_opposite(r: Array, k: Array, row: Array, column: Array) -> tuple[Array, Array]:
    """a - d is both r - k' and k - r'. Pick from ``row`` and ``column`` the smaller pair's parts."""
    first = jnp.maximum(r, k[:, ::-1]) <= jnp.maximum(k, r[::-1])
    return jnp.where(first, row, column), jnp.where(first, column[:, ::-1], row[::-1])
