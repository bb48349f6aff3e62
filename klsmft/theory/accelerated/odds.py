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
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_slice, dynamic_update_slice

from klsmft.solvers.logspace import NEVER, log_add, log_sums

_CHEAP = 1 << 17
"""Up to this many entries, padding costs less than compiling another loop."""


def count_odds(states: int, n: int) -> int:
    """The number of coordinates up to level n."""
    return (states - 1) * (states ** (n - 1) - 1)


def levels_from_odds(odds: Array, log_filling: Array, n: int) -> list[Array]:
    """log P of every pattern of 0, 1, ..., n sites, each level flat and in counting order."""
    states = len(log_filling)
    levels = [jnp.zeros(1), log_filling]
    for group in _level_groups(range(2, n + 1), states) if n > 1 else []:
        inner = np.array([states ** (m - 2) for m in group], np.uint32)
        starts = np.array([count_odds(states, m - 1) for m in group], np.uint32)
        below = padded(levels[-1], states ** (group[-1] - 1))
        step = functools.partial(_next_level, states, odds)
        _, built = jax.lax.scan(step, below, (inner, starts))
        levels += [level[: states**m] for level, m in zip(built, group, strict=True)]
    return levels


def odds_from_levels(levels: list[Array]) -> Array:
    """The inverse of `levels_from_odds`."""
    tables = [corners(level, len(levels[1]), log_add) for level in levels[2:]]
    a, b, c, d = jnp.concatenate(tables, axis=-1)
    return a - b - c + d


def odds_residual(flows: Array, states: int, n: int) -> Array:
    """One equation for each log odds ratio, from the log gain and loss of the levels 2 to n.

    Once the level below is steady, the four net changes of a table are +δ, -δ, -δ, +δ. The
    alternating sum of their log(gain / loss) therefore vanishes only if each does, and it is led by
    the rarest of the four.
    """
    ends = np.cumsum([states**m for m in range(2, n + 1)])
    levels = np.split(np.eye(ends[-1], dtype=np.int8), ends[:-1], axis=1)
    members = np.concatenate([corners(level, states, sum) for level in levels], axis=-1)
    cells = [dict.fromkeys(np.flatnonzero(m).tolist(), 1) for corner in members for m in corner.T]
    gain, loss = jax.vmap(log_sums(cells))(flows)
    a, b, c, d = (gain - loss).reshape(4, -1)
    return a - b - c + d


def corners(values: Any, states: int, add: Callable[[list[Any]], Any]) -> Any:
    """From ``[..., pattern]`` of one level, ``[a/b/c/d, ..., log odds ratio]`` of its tables."""
    tables = values.reshape(*values.shape[:-1], states, -1, states)

    def cell(rows: Sequence[int], columns: Sequence[int]) -> Array:
        return add([tables[..., i, :, j] for i in rows for j in columns])

    cuts = [([state], range(state + 1, states)) for state in range(states - 1)]
    each = [[cell(r, c) for r in rows for c in columns] for rows in cuts for columns in cuts]
    xp = values.__array_namespace__()
    return xp.concatenate([xp.stack(table) for table in each], axis=-1)


def padded(values: Array, size: int) -> Array:
    """Followed by zeros, up to this size."""
    return jnp.pad(values, (0, size - len(values)))


def _level_groups(lengths: range, states: int) -> list[range]:
    """Split the lengths into a few runs, shortest first, each of which is padded into one loop.

    XLA would take minutes to compile twenty lengths separately. Padding wastes little, as the sizes
    fall geometrically.
    """
    groups: list[range] = []
    budget = max(2 * states ** lengths[-1], _CHEAP)
    while lengths:
        count = max(budget // states ** lengths[-1], 2)
        if len(lengths) == count + 1:  # a loop of one pass would be unrolled, and compile badly
            count += 1
        groups.insert(0, lengths[-count:])
        lengths, budget = lengths[:-count], max(budget // 2, _CHEAP)
    return groups


def _next_level(
    states: int, odds: Array, below: Array, level: tuple[Array, Array]
) -> tuple[Array, Array]:
    """One level from the one below. There are ``inner`` tables; the other slots are padding."""
    inner, start = level
    slots = len(below) // states

    def part(values: Array, offset: Any) -> Array:
        return jnp.where(
            jnp.arange(slots, dtype=np.uint32) < inner, dynamic_slice(values, [offset], [slots]), 0
        )

    rows = [part(below, a * inner) for a in range(states)]
    columns = [part(column, np.uint32(0)) for column in below.reshape(slots, states).T]
    table = []
    for i in range(states - 1):
        this_row, lower_rows, cells = rows[i], log_add(rows[i + 1 :]), []
        for j in range(states - 1):
            sums = this_row, lower_rows, columns[j], log_add(columns[j + 1 :])
            ratio = part(odds, start + (i * (states - 1) + j) * inner)
            symmetric = (inner == 1) & (i == j == 0)
            cell, this_row, columns[j], lower_rows = _two_by_two(*sums, ratio, symmetric)
            cells.append(cell)
        table.append([*cells, this_row])
        columns[-1] = lower_rows
    built = jnp.zeros(states * len(below))
    for a, cells in enumerate([*table, columns]):  # each row overwrites the last one's padding
        built = dynamic_update_slice(built, jnp.stack(cells, -1).ravel(), [a * inner * states])
    return built[: len(below)], built


@jax.custom_jvp
def _two_by_two(
    r: Array, r_: Array, k: Array, k_: Array, odds: Array, symmetric: Array
) -> tuple[Array, ...]:
    """The table [[a, b], [c, d]] with row sums r, r', column sums k, k' and ψ = ad / bc, in logs.

    The cell a solves a quadratic, and the others likewise:

        a = 2 r k / (r + k + (√D - (a - d)) / ψ),    D = (a - d)² + Q,
        Q = ψ² (b - c)² + 2ψ (r r' + k k').

    The sums give a - d and b - c. The one subtraction left is avoided by √D - x = Q / (√D + x).
    """
    psi = jnp.stack([odds, -odds])  # along the first axis: for a and d, for b and c
    own, other = _difference_of_opposites((r, r_, k, k_), (r, r_, k, k_))
    apart = jnp.maximum(jnp.maximum(own, other) + jnp.log(-jnp.expm1(-abs(own - other))), NEVER)
    q = log_add([2 * (psi + apart[::-1]), np.log(2) + psi + log_add([r + r_, k + k_])])
    wide = log_add([log_add([2 * apart, q]) / 2, apart])

    def cells(row: Array, columns: Array, larger: Array) -> Array:
        root = jnp.where(larger, q - wide, wide) - psi
        return np.log(2) + row + columns - log_add([row, columns, root])

    a, b = cells(r, jnp.stack([k, k_]), own > other)
    d, c = cells(r_, jnp.stack([k_, k]), own < other)
    return a, b, c, d


@_two_by_two.defjvp
def _two_by_two_derivative(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Differentiate the four defining equations. Each cell takes a share ∝ 1 / cell of a change."""
    a, b, c, d = cells = _two_by_two(*primals)
    sums, symmetric, (dr, dr_, dk, dk_, d_odds, _) = primals[:4], primals[5], tangents
    wa, wb, wc, wd = jax.nn.softmax(-jnp.stack(cells), axis=0)
    diagonals = log_add([jnp.stack([a, b]), jnp.stack([d, c])])
    own, other = (
        jnp.exp(jnp.minimum(log - diagonals, 690)) for log in _difference_of_opposites(sums, sums)
    )
    d_own, d_other = _difference_of_opposites(sums, tangents[:4])
    main, off = own * d_own - other * d_other
    # For pairs b = c always, and computing that zero would amplify round-off.
    main, off = (wa + wd) * main, jnp.where(symmetric, 0, wb + wc) * off
    return cells, (
        (wa + wb) * dr + (wa + wc) * dk + wa * d_odds + main,
        (wa + wb) * dr + (wb + wd) * dk_ - wb * d_odds + off,
        (wc + wd) * dr_ + (wa + wc) * dk - wc * d_odds - off,
        (wc + wd) * dr_ + (wb + wd) * dk_ + wd * d_odds - main,
    )


def _difference_of_opposites(sums: Sequence[Array], values: Sequence[Array]) -> tuple[Array, Array]:
    """The two sums whose difference is [a - d, b - c], picked from ``values``.

    a - d is both r - k' and k - r'. The smaller pair gives it with less round-off.
    """
    (r, r_, k, k_), (row, row_, *columns) = sums, values
    near, far = jnp.stack([k, k_]), jnp.stack([k_, k])
    first = jnp.maximum(r, far) <= jnp.maximum(near, r_)
    own = jnp.where(first, row, jnp.stack(columns))
    return own, jnp.where(first, jnp.stack(columns[::-1]), row_)
