"""Small dense matrices: sorting equations by size, solving them, and how fast powers grow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SMALLEST_PIVOT = 1e-8
"""Below this, round-off in the residual could move the root by more than about 1e-6."""

_SMALL = 32
_SQUARINGS = 32


def reduced_by_size(matrix: np.ndarray, sizes: Array) -> tuple[Array, Array]:
    """Row-reduce a matrix of whole numbers so that each row's pivot is its largest term.

    ``sizes`` ranks the first columns; any others are carried along. Also returns the size of each
    row's pivot. A multiple of a row brings nothing into another that is larger than what it
    removes, so the rows may be taken in any order.
    """
    rows = np.arange(len(matrix))
    # Columns that are equal but for their sign stay so, and are reduced as one.
    signs = np.sign(matrix[(matrix != 0).argmax(axis=0), np.arange(matrix.shape[1])])
    distinct, kind = np.unique(matrix * signs, axis=1, return_inverse=True)
    kind = kind.ravel()
    largest = jnp.full(distinct.shape[1], -jnp.inf).at[kind[: len(sizes)]].max(sizes)
    # Round-off must not break a tie, or a residual and its Jacobian could get different pivots.
    largest = jnp.floor(largest + 0.3183)

    def eliminate(reduced: Array, row: Array) -> tuple[Array, Array]:
        candidates = jnp.where(reduced[row] != 0, largest, -jnp.inf)
        column = reduced[:, candidates.argmax()]
        reduced -= jnp.where(rows == row, 0, column / column[row])[:, None] * reduced[row]
        # The entries are small fractions, so what is this close to zero is zero.
        return jnp.where(abs(reduced) < 1e-9, 0, reduced), candidates.max()

    reduced, leading = jax.lax.scan(eliminate, jnp.asarray(distinct), jnp.asarray(rows))
    return reduced[:, kind] * signs, leading


def factorised(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that applies the inverse, and whether the matrix is safely regular."""
    size = len(matrix)
    if size > _SMALL:
        lu = jax.scipy.linalg.lu_factor(matrix)
        regular = abs(jnp.diagonal(lu[0])).min() > SMALLEST_PIVOT
        return lambda b: jax.scipy.linalg.lu_solve(lu, b), regular

    # For a batch of small matrices, LAPACK costs more to load and to call than this does to run.
    # By the exchange method: in y = A x each step swaps one y for one x, until x = A⁻¹ y.
    places = jnp.arange(size)

    def exchange(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        table, swapped_for = state
        candidates = jnp.where(swapped_for < 0, abs(table[row]), -1)
        place = candidates.argmax()
        column = table[:, place]
        table -= ((column + (places == row)) / column[row])[:, None] * (
            table[row] - (places == place)
        )
        return (table, jnp.where(places == place, row, swapped_for)), candidates.max()

    (table, swapped_for), pivots = jax.lax.scan(exchange, (matrix, jnp.full(size, -1)), places)
    inverse = table[swapped_for]
    return lambda b: (inverse * b[swapped_for]).sum(1), pivots.min() > SMALLEST_PIVOT


def independent(matrix: np.ndarray) -> list[int]:
    """The indices of the rows that are no combination of those before them, by Gram-Schmidt."""
    basis, kept = np.zeros((min(matrix.shape), matrix.shape[1])), list[int]()
    for place, line in enumerate(matrix):
        new = line - (basis[: len(kept)] @ line) @ basis[: len(kept)]
        if (norm := np.linalg.norm(new)) > 1e-6:
            basis[len(kept)] = new / norm
            kept.append(place)
    return kept


def independent_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows that are no combination of those before them."""
    return matrix[independent(matrix)]


def left_null_space(matrix: np.ndarray) -> np.ndarray:
    """A basis, in small fractions, of the combinations of its rows that vanish."""
    width, rows = matrix.shape[1], np.hstack([matrix, np.eye(len(matrix))])
    for place, row in enumerate(rows):
        row[abs(row) < 1e-9] = 0
        for pivot in np.flatnonzero(row[:width])[:1]:
            below = place + 1 + np.flatnonzero(rows[place + 1 :, pivot])
            rows[below] -= np.outer(rows[below, pivot] / row[pivot], row)
    return rows[~rows[:, :width].any(1), width:]


def log_spectral_radius(matrix: Array) -> Array:
    """log max |eigenvalue|, to about 1e-8, as log ‖Aᴺ‖ / N for N = 2³².

    LAPACK's eigenvalues would tell, but it takes longer to load than a small solve takes to run,
    and batches of its calls from two threads can wait for each other for ever.

    >>> print(f"{jnp.exp(log_spectral_radius(jnp.array([[0.0, -8.0], [0.5, 0.0]]))):.6f}")
    2.000000
    """

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.maximum(abs(power).max(), 1e-300)
        return (power / size) @ (power / size), weight * jnp.log(size)

    return jax.lax.scan(square, matrix, 0.5 ** jnp.arange(_SQUARINGS + 1))[1].sum()
